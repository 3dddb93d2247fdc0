//go:build !linux

package segment

import "os"

func reserve(f *os.File, size int) error { return fillWithZeros(f, size) }

func warm([]byte) {}

func release([]byte) {}
