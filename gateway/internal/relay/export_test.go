package relay

import "time"

// SetClientLimits shortens the limits on slow clients. It must come before Serve.
func (s *Server) SetClientLimits(head, idle, stall time.Duration) {
	s.limits = clientLimits{head: head, idle: idle, stall: stall, settle: s.limits.settle}
}
