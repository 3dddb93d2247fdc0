package socket

import "golang.org/x/sys/unix"

func hungUp(fd uintptr) bool { return poll(fd, unix.POLLRDHUP) }
