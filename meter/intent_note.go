package meter

import "github.com/tollgate-gw/tollgate/rollup"

// note writes the intent as: its document's version, and how many events and
// leases it has; its attempt, the document's kind, id and body, and each event,
// all after their lengths; and each lease's number, allowance and quantity.
func (in *intent) note() []byte {
	note := startNote(make([]byte, 0, 512), tagIntent, [5]int64{in.doc.Version, int64(len(in.events)), int64(len(in.leases))})
	for _, text := range []string{in.attempt, in.doc.Kind, in.doc.ID, in.doc.Body} {
		note = append(appendNumbers(note, int64(len(text))), text...)
	}
	for i := range in.events {
		event, _ := in.events[i].MarshalBinary() // it cannot fail
		note = append(appendNumbers(note, int64(len(event))), event...)
	}
	for _, l := range in.leases {
		note = appendNumbers(note, l.number, l.allowance.Revision, l.allowance.SinceMilli, l.allowance.Units, l.quantity)
	}
	return note
}

func readIntent(head [5]int64, rest []byte) (in *intent, err error) {
	const texts = 4
	var parts [][]byte
	for range texts + head[1] {
		var length [1]int64
		if rest, err = readNumbers(rest, length[:]); err != nil || length[0] < 0 || length[0] > int64(len(rest)) {
			return nil, errBadNote
		}
		parts, rest = append(parts, rest[:length[0]]), rest[length[0]:]
	}
	if len(parts) <= texts {
		return nil, errBadNote
	}
	in = &intent{attempt: string(parts[0]), events: make([]rollup.Event, len(parts)-texts)}
	for i := range in.events {
		if err := in.events[i].UnmarshalBinary(parts[texts+i]); err != nil {
			return nil, err
		}
	}
	in.doc = rollup.Document{Scope: in.events[0].Org, Kind: string(parts[1]), ID: string(parts[2]), Version: head[0], Body: string(parts[3])}
	for range head[2] {
		var n [5]int64
		if rest, err = readNumbers(rest, n[:]); err != nil {
			return nil, err
		}
		in.leases = append(in.leases, intentLease{n[0], Allowance{Revision: n[1], SinceMilli: n[2], Units: n[3]}, n[4]})
	}
	return in, nil
}
