package meter

import "github.com/tollgate-gw/tollgate/rollup"

// note writes the intent as: the lengths of its attempt, receipt and event and
// the number of its leases; those three; and each lease's number and allowance.
func (in *intent) note() []byte {
	event, _ := in.event.MarshalBinary() // it cannot fail
	note := startNote(make([]byte, 0, 512), tagIntent, [5]int64{int64(len(in.attempt)), int64(len(in.receipt.Body)), int64(len(event)), int64(len(in.leases))})
	note = append(append(append(note, in.attempt...), in.receipt.Body...), event...)
	for _, l := range in.leases {
		note = appendNumbers(note, l.number, l.allowance.Revision, l.allowance.SinceMilli, l.allowance.Units)
	}
	return note
}

func readIntent(lengths [5]int64, rest []byte) (in *intent, err error) {
	var parts [3][]byte
	for i := range parts {
		if lengths[i] < 0 || lengths[i] > int64(len(rest)) {
			return nil, errBadNote
		}
		parts[i], rest = rest[:lengths[i]], rest[lengths[i]:]
	}
	in = &intent{attempt: string(parts[0])}
	if err := in.event.UnmarshalBinary(parts[2]); err != nil {
		return nil, err
	}
	in.receipt = rollup.Document{Scope: in.event.Org, Kind: ReceiptKind, ID: in.event.Request, Version: 1, Body: string(parts[1])}
	for range lengths[3] {
		var n [4]int64
		if rest, err = readNumbers(rest, n[:]); err != nil {
			return nil, err
		}
		in.leases = append(in.leases, intentLease{n[0], Allowance{n[1], n[2], n[3]}})
	}
	return in, nil
}
