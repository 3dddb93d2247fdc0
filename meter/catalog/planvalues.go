package catalog

import (
	"cmp"
	"encoding/json"
	"regexp"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

// valueNumber leaves out 007 and 1e5, which may well be codes.
var valueNumber = regexp.MustCompile(`^(?:\+|(-))?(?:(0|[1-9]\d*(?:_\d+)*)(\.\d+)?|(\.\d+))$`)

func readPlanValues(v value) map[string]PlanValue {
	entries, _ := v.entries("write a mapping, such as {history_days: 90}")
	if len(entries) == 0 {
		return nil
	}
	values := map[string]PlanValue{}
	for _, e := range entries {
		e.checkName("value", e.key)
		if e.called(named("value", e.key)+" of "+v.owner).shaped(yamltree.Scalar, "write a number, true, false or text") {
			values[e.key] = planValue(e.Text, e.Quoted)
		}
	}
	return values
}

// planValue keeps a number's digits, so that no float ever rounds it.
func planValue(text string, quoted bool) PlanValue {
	if !quoted {
		if word := strings.ToLower(text); word == "true" || word == "false" {
			return PlanValue(word)
		}
		if strings.Contains(text, ",") && groupedNumber.MatchString(text) {
			text = ungroup.Replace(text)
		}
		if parts := valueNumber.FindStringSubmatch(text); parts != nil {
			sign, whole, fraction := parts[1], ungroup.Replace(parts[2]), parts[3]+parts[4]
			return PlanValue(sign + cmp.Or(whole, "0") + fraction)
		}
	}
	encoded, _ := json.Marshal(text) // a string always encodes
	return PlanValue(encoded)
}
