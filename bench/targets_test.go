package main

import (
	"encoding/xml"
	"errors"
	"fmt"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// rounds gives an entrant a turn for each cost of a request, a tenth of it in the stores.
func (r *results) rounds(scenario, system string, micros ...float64) {
	for _, each := range micros {
		r.add(entrant{scenario, system}, turn{{perCPUSecond, 1e6 / each}, {cpuMicros, each}, {gatewayMicros, 0.9 * each}}, nil)
	}
}

func planOf(t *testing.T, args string) []heat {
	return Must(parseOptions(strings.Fields(args)))(t).heats
}

func TestTheReportGivesMediansRangesAndRatiosWithinRounds(t *testing.T) {
	var r results
	r.rounds(busyName, plainName, 20, 40, 10, 25)
	r.rounds(busyName, tollgateName, 25, 50, 20, 25)
	report, err := r.markdown(planOf(t, "-scenarios busy -systems nginx,tollgate"))
	Check(t, err)
	Contains(t, report,
		"| requests/CPU-second | 45,000 (25,000–100,000) | 40,000 (20,000–50,000) |",
		"| busy | requests/CPU-second ÷ nginx | 0.80 (0.50–1.00) | at least 0.70 | met |",
		"| busy | requests/CPU-second ÷ nginx+lua |  | at least 1.90 | not measured |")
}

func TestAMissedTargetOrAFailedTurnFailsTheRun(t *testing.T) {
	heats := planOf(t, "-scenarios 10k")
	var r results
	r.rounds(busyName, tollgateName, 21, 42, 21)
	r.rounds("10k", tollgateName, 25)
	report, err := r.markdown(heats)
	Fails(t, err, "turns failed: 0; targets missed: 1")
	Contains(t, report, "÷ busy | 0.84 | at least 0.85 | **missed** |")

	r.add(entrant{"10k", tollgateName}, turn{{perCPUSecond, 1e6}}, errors.New("a request failed\nlogs"))
	r.rounds("10k", tollgateName, 21)
	report, err = r.markdown(heats)
	Fails(t, err, "turns failed: 1; targets missed: 0")
	Contains(t, report, "0.92 (0.84–1.00)", "- tollgate at 10k, round 2: a request failed\n")
}

func TestGrowthIsToldFromCyclesAndSpikes(t *testing.T) {
	for slope, met := range map[float64]bool{0: true, 0.1: false} {
		var samples series
		for i := range 400 {
			samples = append(samples, 100+float64(i%7*10)+slope*float64(i))
		}
		samples[390] = 900
		start, end := samples.ends()
		var r results
		r.add(entrant{"soak", tollgateName}, turn{{heap.atStart(), start}, {heap.atEnd(), end}}, nil)
		v := r.judge("soak", steady(heap))
		Equal(t, fmt.Sprint("judged and met at slope ", slope), []bool{v.judged, v.met}, []bool{true, met})
	}
}

func TestTheLedgerMustEqualWhatWasServed(t *testing.T) {
	Check(t, compareCounts(100, 164, 164))
	Fails(t, compareCounts(100, 164, 163), "holds 163")
	Fails(t, compareCounts(100, 164, 165), "holds 165")
	Fails(t, compareCounts(100, 99, 99), "1 requests were answered without")
}

func TestAPlanAddsWhatItsTargetsCompareWith(t *testing.T) {
	for args, want := range map[string]string{
		"-scenarios 10k":                       "busy/tollgate 10k/tollgate",
		"-scenarios 10k -targets=false":        "10k/tollgate",
		"-scenarios latency -targets=false":    "busy/tollgate latency/nginx latency/tollgate",
		"-scenarios latency -rate 1000":        "latency/nginx latency/tollgate",
		"-scenarios admit,large -baseline old": "large/nginx large/baseline large/tollgate admit/tollgate",
	} {
		var entrants []string
		for _, h := range planOf(t, args) {
			for _, s := range h.systems {
				entrants = append(entrants, h.name+"/"+s.name)
			}
		}
		Equal(t, args, strings.Join(entrants, " "), want)
	}
}

func TestTheChartIsToScale(t *testing.T) {
	var r results
	r.rounds(busyName, plainName, 20)
	r.rounds(busyName, tollgateName, 40)
	chart := r.chart(planOf(t, "-scenarios busy"))
	Check(t, xml.Unmarshal([]byte(chart), new(struct{})))
	Contains(t, chart, "Tollgate: one busy org", ">40.0<",
		`width="180.0" height="16" fill="`+peerColour, `width="360.0" height="16" fill="`+tollgateColour, `width="40.0" height="16" fill="`+storesColour)
}
