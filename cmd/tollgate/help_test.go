package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func helpOf(t *testing.T, parser *kong.Kong, args ...string) string {
	var text strings.Builder
	exited := false
	parser.Stdout, parser.Exit = &text, func(code int) { exited = code == 0 }
	_, _ = parser.Parse(askingForHelp(args)) // a real one has exited by now
	Equal(t, "it exits with 0", exited, true)
	return text.String()
}

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	t.Parallel()
	parser, manual := newParser(), string(Must(os.ReadFile("../../docs/reference/cli.md"))(t))
	for _, command := range parser.Model.Leaves(true) {
		_, shown, _ := strings.Cut(helpOf(t, parser, append([]string{"help"}, strings.Fields(command.Path())...)...), "\nExamples:\n")
		Contains(t, shown, "  tollgate "+command.Path())
		Contains(t, manual, "`"+command.Path())
	}
	word, redirection := regexp.MustCompile(`"[^"]*"|\S+`), regexp.MustCompile(` [>|] .*`)
	for line := range strings.Lines(strings.ReplaceAll(examples, "\n\n", "\n")) {
		if _, err := newParser().Parse(word.FindAllString(redirection.ReplaceAllString(line, ""), -1)[1:]); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
	Contains(t, helpOf(t, parser), "Set up:", "tollgate init --upstream")
	Contains(t, helpOf(t, parser, "reconcile", "--help"), "write-off")
}

func TestDurationsInFlagsAreTheCatalogs(t *testing.T) {
	t.Setenv("TOLLGATE_KEEP_HOUR_ROLLUPS", "400 days")
	c := Must(newParser().Parse([]string{"serve", "--keep-events=2w", "--report-every", "1d12h"}))(t).Selected().Target.Interface().(serveCommand)
	Equal(t, "durations", []time.Duration{c.KeepEvents, c.ReportEvery, c.KeepHourRollups, c.KeepMinuteRollups, c.DrainTimeout},
		[]time.Duration{14 * oneDay, 36 * time.Hour, 400 * oneDay, 0, 25 * time.Second})
}

func TestCompletionFollowsTheCommands(t *testing.T) {
	root := newParser().Model.Node
	for line, want := range map[string]string{
		"re": "reconcile restore", "_": "", "key ": "list create revoke", "help key r": "revoke", "key create acme --f": "--for",
		"serve --log-format ": "text json", "serve --log-format = j": "json", "serve --config ": "", "completion ": "bash zsh fish", "completion zsh ": "",
		"reconcile --c": "--csv", "reconcile --org bill --a": "--admin-url", "import --dry-run a.csv --decimal ": "point comma", "nonsense ": "",
	} {
		Equal(t, line, strings.Join(complete(root, strings.Split("tollgate "+line, " ")), " "), want)
	}
}

func TestBashCompletesThroughItsScript(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	Check(t, os.Symlink(Must(os.Executable())(t), filepath.Join(dir, "tollgate")))
	bash := exec.CommandContext(t.Context(), "bash", "-ec", `eval "$(tollgate completion bash)"; complete -p tollgate
		COMP_WORDS=(tollgate org put --help --l) COMP_CWORD=4; _tollgate tollgate --l --help; echo "${COMPREPLY[@]}"`)
	bash.Env = append(os.Environ(), asTollgate+"=1", "GORACE=atexit_sleep_ms=0", "PATH="+dir+":"+os.Getenv("PATH"))
	Equal(t, "output", string(Must(bash.CombinedOutput())(t)), "complete -o default -F _tollgate tollgate\n--labels --leave-group\n")
}
