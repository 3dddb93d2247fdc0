package stripetest

import "time"

// readAnchorConfig gives the first time from now on with the stated day of the
// month and time of day, or zero if none is stated. It may be two months away.
func (s *Server) readAnchorConfig(f *form) moment {
	const hash = "billing_cycle_anchor_config"
	if !f.hasUnder(hash) {
		return 0
	}
	param, now := under(hash), s.at.time()
	f.require(param("day_of_month"))
	f.exclusive("billing_cycle_anchor", param("day_of_month"))
	read := func(name string, least, most, otherwise int) int {
		n := int(f.atLeast(param(name), int64(least), int64(otherwise)))
		if n > most {
			f.reject(param(name), "", "Invalid "+name+": it is out of range.")
		}
		return min(max(n, least), most)
	}
	day, h, m, sec := read("day_of_month", 1, 31, 1), read("hour", 0, 23, now.Hour()), read("minute", 0, 59, now.Minute()), read("second", 0, 59, now.Second())
	for month := now.Month(); ; month++ {
		if t := time.Date(now.Year(), month, day, h, m, sec, 0, time.UTC); t.Day() == day && !t.Before(now) {
			return moment(t.Unix())
		}
	}
}

// readBackdate is modelled for metered items alone, whose first invoice then
// takes in the usage since that time.
func (s *Server) readBackdate(sub *subscription, f *form) moment {
	const param = "backdate_start_date"
	start := f.moment(param)
	switch {
	case start > s.at:
		f.reject(param, "", "Invalid timestamp: backdate_start_date must be in the past.")
	case start != 0 && f.mistake == nil && sub.findItem(func(it *item) bool { return !it.Price.metered() }) != nil:
		f.reject(param, "", "The stand-in backdates only subscriptions whose items are all metered.")
	}
	return start
}

func (sub *subscription) backdate(start moment) {
	sub.Start, sub.PeriodStart = start, start
	for _, it := range sub.Items.all {
		it.usageFrom = mark{at: start}
	}
}
