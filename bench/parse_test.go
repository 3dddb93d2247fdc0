package main

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestWrkResultIsRead(t *testing.T) {
	const report = "Running 2s test @ http://127.0.0.1:11001/v1/items\nRequests/sec:  500.00\n"
	got := Must(parseWrk(report + `result: {"requests":1000,"elapsed_us":2000000,"bad_status":3,"socket_errors":4,"p50_us":900,"p99_us":2500}` + "\n"))(t)
	Equal(t, "load", got, load{Requests: 1000, ElapsedMicros: 2e6, BadStatus: 3, SocketErrors: 4, P50Micros: 900, P99Micros: 2500})
	_, err := parseWrk(report)
	Fails(t, err, "wrk's result", "Running 2s")
	_, err = parseWrk(report + `result: {"requests":0,"elapsed_us":2000000}`)
	Fails(t, err, "no request")
}

func TestEveryRedisCommandIsCounted(t *testing.T) {
	const info = "# Commandstats\r\n" +
		"cmdstat_evalsha:calls=10,usec=500,usec_per_call=50.00,rejected_calls=7,failed_calls=0\r\n" +
		"cmdstat_incr:calls=20,usec=9,usec_per_call=0.45,rejected_calls=0,failed_calls=0\r\n" +
		"cmdstat_script|load:calls=1,usec=40,usec_per_call=40.00\r\n"
	Equal(t, "commands", Must(parseCommandStats(info))(t), 31)
	_, err := parseCommandStats("# Commandstats\r\n")
	Fails(t, err, "no commands")
	_, err = parseCommandStats("cmdstat_get:usec=1\r\n")
	Fails(t, err, "cmdstat_get")
}

func TestNginxRequestCountIsRead(t *testing.T) {
	const status = "Active connections: 65 \nserver accepts handled requests\n 66 66 123456 \nReading: 0 Writing: 1 Waiting: 64 \n"
	Equal(t, "requests", Must(parseStubStatus(status))(t), 123456)
	_, err := parseStubStatus("<html>404 Not Found</html>")
	Fails(t, err, "no request count")
}

func TestProcessFiguresAreRead(t *testing.T) {
	Equal(t, "peak", Must(parsePeakRSS("VmPeak:\t 999999 kB\nVmHWM:\t   20480 kB\nVmRSS:\t 1024 kB\n"))(t), 20*mebibyte)
	_, err := parsePeakRSS("State:\tZ (zombie)\n")
	Fails(t, err, "VmHWM")
}

func TestTwoAllowedCPUsAreChosen(t *testing.T) {
	for allowed, want := range map[string][]string{"0-1": {"0", "1"}, "2,5": {"2", "5"}, "4-7,12-15": {"4", "15"}} {
		got := Must(parsePlacement("Cpus_allowed:\tff\nCpus_allowed_list:\t" + allowed + "\n"))(t)
		Equal(t, allowed, []string{got.loadCPU, got.systemCPU}, want)
	}
	_, err := parsePlacement("Cpus_allowed_list:\t3\n")
	Fails(t, err, "two CPUs")
}

func TestBadFlagsAreNamed(t *testing.T) {
	for args, says := range map[string]string{
		"-rounds 0": "-rounds", "-duration 1500ms": "whole seconds", "-warmup 0s": "-warmup",
		"-stream-mib 0": "-stream-mib", "-rate -1": "-rate", "-scenarios busy,fast": `no "fast"`,
		"-scenarios 10k -systems haproxy -targets=false": "none of", "-systems nginx,envoy": `no "envoy"`, "quick": `"quick"`,
	} {
		_, err := parseOptions(strings.Fields(args))
		Fails(t, err, says)
	}
}
