package main

import (
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

// rounds gives a system one clean second at each rate.
func rounds(system string, rates ...int64) result {
	r := result{system: system}
	for _, rate := range rates {
		const warmUp, abandoned = 100, 64
		r.turns = append(r.turns, turn{
			warmUp:   load{Requests: warmUp},
			measured: load{Requests: rate, ElapsedMicros: 1e6, P50Micros: 1000, P99Micros: 4000},
			cpu:      time.Second,
			served:   warmUp + rate + abandoned,
			recorded: warmUp + rate + abandoned,
		})
	}
	return r
}

func missed(verdicts []verdict) (findings []string) {
	for _, v := range verdicts {
		if !v.met {
			findings = append(findings, v.finding)
		}
	}
	return findings
}

func justMeetingTargets() (lua, tollgate result) {
	lua, tollgate = rounds(luaName, 10_000, 90_000, 9_000), rounds(tollgateName, 15_000, 1_000, 20_000)
	tollgate.turns[0].redisCommands = 149
	return lua, tollgate
}

func TestEachMissedTargetFailsTheRun(t *testing.T) {
	lua, tollgate := justMeetingTargets()
	Check(t, printVerdicts(t.Output(), judgeComparison([]result{lua, tollgate})))

	for says, spoil := range map[string]func(lua, tollgate []turn){
		"1.49 times":                      func(_, tollgate []turn) { tollgate[0].measured.ElapsedMicros += 5000 },
		"1.000 commands per 100":          func(_, tollgate []turn) { tollgate[0].redisCommands++ },
		"nginx+lua: 1 requests failed":    func(lua, _ []turn) { lua[1].measured.SocketErrors++ },
		"tollgate: 1 requests failed":     func(_, tollgate []turn) { tollgate[2].warmUp.BadStatus++ },
		"1 were answered without":         func(lua, _ []turn) { lua[0].served -= 65 },
		"round 2 the ledger holds 1163 r": func(_, tollgate []turn) { tollgate[1].recorded-- },
		"round 1 the ledger holds 15165":  func(_, tollgate []turn) { tollgate[0].recorded++; tollgate[1].recorded-- },
	} {
		lua, tollgate := justMeetingTargets()
		spoil(lua.turns, tollgate.turns)
		verdicts := judgeComparison([]result{lua, tollgate})
		Contains(t, strings.Join(missed(verdicts), "\n"), says)
		Fails(t, printVerdicts(t.Output(), verdicts), "1 of 5 checks failed")
	}
}

func TestMemoryMustStayUnderItsBound(t *testing.T) {
	findings := missed(judgeMemory([]memoryPeak{
		{transfer{bytes: 1 << 30}, 100*mebibyte - 1024},
		{transfer{upload: true, bytes: 1 << 30}, 100 * mebibyte},
	}))
	Equal(t, "missed", len(findings), 1)
	Contains(t, findings[0], "1024 MiB upload", "100.0 MiB")
}

func TestTheReportGivesMediansRangesAndRatios(t *testing.T) {
	var out strings.Builder
	Check(t, printComparison(&out, []result{rounds(luaName, 40_000, 10_000, 8_000, 20_000), rounds(tollgateName, 30_000)}))
	Contains(t, strings.Join(strings.Fields(out.String()), " "),
		"nginx+lua 15000 (8000-40000) 75.0 (25.0-125.0) 1.00 (1.00-1.00) 4.00 (4.00-4.00)",
		"tollgate / nginx+lua 2.00 0.44")
}
