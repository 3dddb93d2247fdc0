package stripetest

// AddCustomer creates a customer.
func (s *Server) AddCustomer(id string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.customers[id] = true
}
