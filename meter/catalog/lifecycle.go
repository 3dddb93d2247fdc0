package catalog

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/yamltree"
)

const (
	defaultPaymentGrace = 10 * day
	defaultMaxPause     = 90 * day
)

func (r *reader) readLifecycle(v value) Lifecycle {
	f := v.called("lifecycle").fields(lifecycleKeys)
	return Lifecycle{
		Trial:        r.readTrial(f.get("trial").called("the trial")),
		PaymentGrace: f.get("payment_grace").durationOr(defaultPaymentGrace, 0),
		CancelGrace:  f.get("cancel_grace").durationOr(0, 0),
		Retention:    f.get("retention").durationOr(0, 0),
		MaxPause:     f.get("max_pause").durationOr(defaultMaxPause, time.Second),
		ReadOnly:     r.readReadOnly(f.get("read_only").called("read_only")),
	}
}

func (r *reader) readTrial(v value) *Trial {
	if !v.given() || v.is(yamltree.Null) {
		return nil
	}
	f := v.fields(trialKeys)
	trial := &Trial{Length: f.need("length", "say how long it lasts, such as length: 14d").durationOr(0, time.Second)}
	trial.Plan, _ = r.plans.read(f.need("plan", "name the plan that an org tries"))
	trial.Then, _ = r.plans.read(f.get("then"))
	trial.Without, _ = r.readModuleList(f.get("without"))
	if trial.Plan == nil || r.unsureModules[trial.Plan] {
		return trial
	}
	for _, module := range trial.Without {
		if !slices.Contains(trial.Plan.Modules, module) {
			f.get("without").fail(`remove it from "without"`, "the trial leaves out %s, which %s does not include", named("module", module), named("plan", trial.Plan.Name))
		}
	}
	return trial
}

func (r *reader) readReadOnly(v value) ReadOnly {
	f := v.fields(readOnlyKeys)
	open := ReadOnly{
		Methods: []string{http.MethodGet, http.MethodHead, http.MethodOptions},
		Modules: slices.Clone(r.modules.names),
	}
	if methods := f.get("methods"); methods.replacesDefault() {
		open.Methods = readMethods(methods)
	}
	if modules := f.get("modules"); modules.replacesDefault() {
		open.Modules, _ = r.readModuleList(modules)
	}
	open.Writable, _ = r.readModuleList(f.get("writable"))
	return open
}

func readMethods(v value) []string {
	items, _ := v.distinct("method")
	var methods []string
	for _, item := range items {
		switch method := strings.ToUpper(item.Text); {
		case !validName.MatchString(item.Text):
			item.fail("write a list, such as [GET, HEAD]", "%s has %.64q, which is not an HTTP method", v, item.Text)
		case slices.Contains(methods, method):
			item.fail("remove one", "%s lists %s twice", v.owner, named("method", method))
		default:
			methods = append(methods, method)
		}
	}
	return methods
}
