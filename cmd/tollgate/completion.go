package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Each script asks the command itself, so none goes stale, and offers files where that has nothing.
var completionScripts = map[string]string{
	"bash": `_tollgate() {
	local IFS=$'\n'
	COMPREPLY=($("$1" __complete "${COMP_WORDS[@]:0:COMP_CWORD}" "$2" 2>/dev/null))
}
complete -o default -F _tollgate tollgate
`,
	"zsh": `#compdef tollgate
_tollgate() {
	local -a before found
	before=("${(@)words[1,CURRENT-1]}")
	compset -P '--*=' && before+=("${IPREFIX%=}")
	found=(${(f)"$("${words[1]}" __complete "${before[@]}" "$PREFIX" 2>/dev/null)"})
	if (( $#found )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _tollgate ]]; then _tollgate "$@"; else compdef _tollgate tollgate; fi
`,
	"fish": `function __tollgate_complete
	set -l before (commandline -opc)
	set -l word (commandline -ct)
	set -l found ($before[1] __complete $before "$word" 2>/dev/null)
	if set -q found[1]; printf '%s\n' $found; else; __fish_complete_path "$word"; end
end
complete -c tollgate -f -a '(__tollgate_complete)'
`,
}

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"One of: ${enum}."`
}

func (c *completionCommand) Run() error {
	_, err := fmt.Print(completionScripts[c.Shell])
	return err
}

type completeCommand struct {
	Words []string `arg:""` // the program's name first, and the unfinished word last
}

func (c *completeCommand) Run(ctx *kong.Context) error {
	for _, word := range complete(ctx.Model.Node, c.Words) {
		if _, err := fmt.Println(word); err != nil {
			return err
		}
	}
	return nil
}

func complete(command *kong.Node, words []string) []string {
	if len(words) < 2 {
		return nil
	}
	var awaited *kong.Value // a flag's
	arguments, unfinished := 0, words[len(words)-1]
	for _, word := range words[1 : len(words)-1] {
		child := slices.IndexFunc(command.Children, func(n *kong.Node) bool { return n.Name == word })
		switch {
		case word == "=": // bash parts --flag=value into three words
		case awaited != nil:
			awaited = nil
		case strings.HasPrefix(word, "-"):
			if f := flagsOf(command)[word]; f != nil && !f.IsBool() {
				awaited = f.Value
			}
		case child >= 0:
			command = command.Children[child]
		case word != "help" || command.Parent != nil:
			arguments++
		}
	}
	var choices []string
	switch {
	case awaited != nil:
		choices = awaited.EnumSlice()
	case strings.HasPrefix(unfinished, "-"):
		choices = slices.Sorted(maps.Keys(flagsOf(command)))
	case arguments < len(command.Positional):
		choices = command.Positional[arguments].EnumSlice()
	case arguments == 0:
		for _, child := range command.Children {
			if !child.Hidden {
				choices = append(choices, child.Name)
			}
		}
	}
	return slices.DeleteFunc(choices, func(choice string) bool { return choice == "" || !strings.HasPrefix(choice, unfinished) })
}

func flagsOf(command *kong.Node) map[string]*kong.Flag {
	flags := map[string]*kong.Flag{}
	for _, f := range slices.Concat(cmp.Or(command.DefaultCmd, command).AllFlags(true)...) {
		flags["--"+f.Name] = f
	}
	return flags
}
