package main

import (
	"fmt"
	"slices"
)

// Tollgate's targets.
const (
	leastSpeedUp     = 1.5
	redisPer100Bound = 1
	memoryBound      = 100 * mebibyte
)

type verdict struct {
	met     bool
	finding string
}

func find(results []result, system string) (result, bool) {
	i := slices.IndexFunc(results, func(r result) bool { return r.system == system })
	if i < 0 {
		return result{}, false
	}
	return results[i], true
}

func judgeComparison(results []result) []verdict {
	var verdicts []verdict
	for _, r := range results {
		verdicts = append(verdicts, judgeRequests(r))
	}
	tollgate, ran := find(results, tollgateName)
	if !ran {
		return verdicts
	}
	if lua, ran := find(results, luaName); ran {
		speedUp := tollgate.ratio(lua, turn.perSecond)
		verdicts = append(verdicts, verdict{
			speedUp >= leastSpeedUp,
			fmt.Sprintf("%s served %.2f times the requests per second of %s (target: at least %.1f)", tollgateName, speedUp, luaName, leastSpeedUp),
		})
	}
	worst := tollgate.spread(turn.redisPer100).most
	return append(verdicts, judgeLedger(tollgate), verdict{
		worst < redisPer100Bound,
		fmt.Sprintf("Redis ran %.3f commands per 100 %s requests in the worst round (target: under %d)", worst, tollgateName, redisPer100Bound),
	})
}

func judgeRequests(r result) verdict {
	var failed, unserved int64
	for _, t := range r.turns {
		failed += t.warmUp.failed() + t.measured.failed()
		unserved += max(0, t.warmUp.Requests+t.measured.Requests-t.served)
	}
	return verdict{
		failed == 0 && unserved == 0,
		fmt.Sprintf("%s: %d requests failed, and %d were answered without being served", r.system, failed, unserved),
	}
}

func judgeLedger(r result) verdict {
	var total int64
	for round, t := range r.turns {
		if t.recorded != t.served {
			return verdict{false, fmt.Sprintf("%s: in round %d the ledger holds %d requests, but %d were served", r.system, round+1, t.recorded, t.served)}
		}
		total += t.served
	}
	return verdict{true, fmt.Sprintf("%s: the ledger holds exactly the %d requests that were served", r.system, total)}
}

func judgeMemory(peaks []memoryPeak) []verdict {
	var verdicts []verdict
	for _, p := range peaks {
		verdicts = append(verdicts, verdict{
			p.rss < memoryBound,
			fmt.Sprintf("a %s arrived whole, at a peak RSS of %.1f MiB (target: under %d)", p.transfer, float64(p.rss)/mebibyte, memoryBound/mebibyte),
		})
	}
	return verdicts
}
