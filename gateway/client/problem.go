package client

import (
	"encoding/json"
	"fmt"
	"net/http"
)

// A Problem is the error of a call that was answered and refused.
type Problem struct {
	Status int `json:"status"`
	// Code is a stable name for the cause, such as unknown_org. It is empty when
	// the answer was not Tollgate's, but a proxy's for instance.
	Code        string `json:"code"`
	Detail      string `json:"detail"`
	Reason      string `json:"reason,omitempty"`
	UpgradeHint string `json:"upgrade_hint,omitempty"`
	// Shortfall goes with no_room: how many units are missing, by meter.
	Shortfall map[string]int64 `json:"shortfall,omitempty"`
	// Index is that of the bad event in a batch.
	Index *int `json:"index,omitempty"`
}

func (p *Problem) Error() string {
	if p.Code == "" {
		return p.Detail
	}
	return fmt.Sprintf("%s (%d %s)", p.Detail, p.Status, p.Code)
}

func problemOf(status int, body []byte) *Problem {
	var p Problem
	if err := json.Unmarshal(body, &p); err != nil || p.Code == "" {
		p = Problem{Detail: fmt.Sprintf("the answer was %d %s, and not the control API's; check the URL", status, http.StatusText(status))}
	}
	p.Status = status
	return &p
}
