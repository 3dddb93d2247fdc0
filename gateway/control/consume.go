package control

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter"
)

type ask struct {
	Org            string                     `json:"org" maxLength:"128"`
	Meter          string                     `json:"meter" maxLength:"64"`
	Quantity       *int64                     `json:"quantity,omitempty" minimum:"1" maximum:"1000000000000000" doc:"1 by default."`
	IdempotencyKey string                     `json:"idempotency_key,omitempty" maxLength:"255" doc:"For 24 hours a repeat gets the first answer. A check ignores it."`
	Metadata       map[string]json.RawMessage `json:"metadata,omitempty" doc:"Strings, numbers and booleans, kept with a counter's event."`
}

type gaugeLevel struct {
	Value  int64  `json:"value" minimum:"0" maximum:"1000000000000000" doc:"The units that have no name. Holdings count on top."`
	Reason string `json:"reason,omitempty" maxLength:"500" doc:"For the audit entry."`
}

func (s *server) addConsumeRoutes() {
	for _, call := range []struct {
		name, summary string
		needs         permission
		decide        func(context.Context, meter.Ask) (meter.Verdict, error)
	}{
		{"check", "Say whether an org has room, and change nothing", read, s.Engine.Check},
		{"consume", "Take units of a counter or a gauge, if there is room for all", changeOrg, s.Engine.Consume},
		{"release", "Lower a gauge", changeOrg, s.Engine.Release},
	} {
		register(s, operation{id: call.name, pattern: "POST /v1/" + call.name, needs: call.needs, orgInBody: true, summary: call.summary},
			func(ctx context.Context, in *struct{ Body ask }) (*reply[meter.Verdict], error) {
				wanted, err := in.Body.forEngine()
				if err != nil {
					return nil, err
				}
				verdict, err := call.decide(ctx, wanted)
				return &reply[meter.Verdict]{verdict}, err
			})
	}
	register(s, operation{id: "set-gauge", pattern: "PUT /v1/orgs/{org}/gauges/{meter}", needs: changeOrg, summary: "Set a gauge, even past its limit"}, s.setGauge)
}

func (a *ask) forEngine() (meter.Ask, error) {
	wanted := meter.Ask{Org: a.Org, Meter: a.Meter, Quantity: 1, IdempotencyKey: a.IdempotencyKey}
	if a.Quantity != nil {
		wanted.Quantity = *a.Quantity
	}
	for name, value := range a.Metadata {
		if first := value[0]; first == '{' || first == '[' || first == 'n' {
			return wanted, badField(fmt.Sprintf("metadata.%.64s", name), "use a string, a number or a boolean")
		}
	}
	var err error
	wanted.Metadata, err = metadataText("metadata", a.Metadata)
	return wanted, err
}

func (s *server) setGauge(ctx context.Context, in *struct {
	Org   string `path:"org"`
	Meter string `path:"meter"`
	Body  gaugeLevel
}) (*reply[meter.Verdict], error) {
	verdict, err := s.Engine.SetGauge(ctx, origin(ctx, in.Body.Reason), in.Org, in.Meter, in.Body.Value)
	return &reply[meter.Verdict]{verdict}, err
}
