package billing_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/rollup"
)

func (b *business) copies(kind string) (bodies string) {
	Check(b.t, b.ledger.Documents(b.t.Context(), kind, func(d rollup.Document) { bodies += d.Body }))
	return bodies
}

// The node that opens a report can die, or lose the store's reply, before it has journaled it.
func TestAReportThatAnotherNodeOpenedIsInTheLedgerBeforeItIsSent(t *testing.T) {
	b := newBusiness(t, false)
	first := b.withOverage()
	first.outbox.writesLeft.Store(1)
	first.outbox.repliesLost.Store(true)
	first.report()
	b.billed(0)

	b.node().report()
	b.billed(50)
	Contains(t, b.copies(billing.ProgressKind)+b.copies(billing.ReportKind), `"reported":50`, `"quantity":50`)
}

func TestANodeWithAFullDiskSendsNoReport(t *testing.T) {
	b := newBusiness(t, false)
	Check(t, b.withOverage().shipper.Flush(t.Context()))
	n := b.node()
	mend := FillDisk(t, n.dir, func(filler string) error {
		return n.engine.Documents().Copy(rollup.Document{Kind: "filler", Version: 1, Body: filler})
	})
	_, err := n.reporter.Report(t.Context())
	Fails(t, err, "copy new reports to the ledger")
	b.billed(0)
	mend()
	n.report()
	b.billed(50)
}

// Otherwise a repair would bring the report back as never sent, however much later.
func TestTheLedgerLearnsOfASendWhoseJournalWasLost(t *testing.T) {
	b := newBusiness(t, false)
	b.withOverage().report()
	b.billed(50)
	Contains(t, b.copies(billing.ProgressKind), `"open"`)

	n := b.node()
	Check(t, n.engine.CopyMissedVersions(t.Context(), b.ledger, billing.ProgressKind))
	Check(t, n.shipper.Flush(t.Context()))
	Equal(t, "the ledger's copy", b.copies(billing.ProgressKind), `{"reported":50}`)
}
