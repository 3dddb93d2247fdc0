package control

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
)

const reconciliationColumns = "org,line,meter,stripe_meter,period_start,period_end,status,invoice,invoice_number," +
	"used,included,credited,billable,carried,reported,stripe_summary,invoiced,unbilled," +
	"currency,amount,expected_amount,unbilled_amount,causes,details,next_steps,resolutions," +
	"over_cap" // new columns go last, for scripts that count them

func reconciliationRecords(lines []reconcile.Line) [][]string {
	records := [][]string{strings.Split(reconciliationColumns, ",")}
	for _, l := range lines {
		record := textCells(l.Org, l.ID, l.Meter, l.StripeMeter, l.PeriodStart.Format(time.RFC3339), l.PeriodEnd.Format(time.RFC3339),
			string(l.Status), l.Invoice, l.InvoiceNumber)
		for _, n := range []*int64{&l.Used, &l.Included, &l.Credited, &l.Billable, &l.Carried, &l.Reported, l.Summary, l.Invoiced, &l.Unbilled} {
			if record = append(record, ""); n != nil {
				record[len(record)-1] = strconv.FormatInt(*n, 10)
			}
		}
		none := &billing.Money{}
		record = append(record, asText(cmp.Or(l.Amount, l.ExpectedAmount, l.UnbilledAmount, none).Currency),
			cmp.Or(l.Amount, none).Amount, cmp.Or(l.ExpectedAmount, none).Amount, cmp.Or(l.UnbilledAmount, none).Amount)
		var causes, details, steps, resolutions []string
		for _, d := range l.Differences {
			causes, details, steps = append(causes, string(d.Cause)), append(details, d.Detail), append(steps, d.NextStep)
		}
		for _, r := range l.Resolutions {
			resolutions = append(resolutions, r.Actor+": "+r.String()+", "+r.Status)
		}
		const between = " | "
		record = append(record, textCells(
			strings.Join(causes, between), strings.Join(details, between), strings.Join(steps, between), strings.Join(resolutions, between))...)
		records = append(records, append(record, strconv.FormatInt(l.OverCap, 10)))
	}
	return records
}

func textCells(cells ...string) []string {
	for i, cell := range cells {
		cells[i] = asText(cell)
	}
	return cells
}
