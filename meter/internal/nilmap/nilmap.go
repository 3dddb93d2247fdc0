// Package nilmap writes to maps that are made only when first needed.
package nilmap

// With sets a key and returns the map, which it makes if it is nil.
func With[K comparable, V any](m map[K]V, key K, value V) map[K]V {
	if m == nil {
		m = map[K]V{}
	}
	m[key] = value
	return m
}
