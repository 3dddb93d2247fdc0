package sqlite

// KeepBuckets changes how many are kept in memory.
func KeepBuckets(s *Store, most int) { s.buckets.Resize(most) }
