package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	replyPatience = 10 * time.Second
	selectLimit   = 1024
)

// An openLoop sends requests on a timetable, and times each from when it was
// due. A stall thus counts against every request that it holds up, not just one.
//
// It is one thread around select, since Go's timers are no finer than a millisecond.
type openLoop struct {
	requests [][]byte // sent in turn
	lanes    []lane
}

// A lane is a connection, with at most one request on it.
type lane struct {
	fd    int
	busy  bool
	due   time.Duration
	reply []byte
}

// newOpenLoop has a request for each key.
func newOpenLoop(addr string, keys []string, connections int) (*openLoop, error) {
	to, err := netip.ParseAddrPort(addr)
	if err != nil {
		return nil, err
	}
	o := &openLoop{}
	for _, key := range keys {
		o.requests = append(o.requests, request(addr, key))
	}
	for range connections {
		if err := o.connect(to); err != nil {
			return nil, errors.Join(fmt.Errorf("connect to %s: %w", addr, err), o.Close())
		}
	}
	return o, nil
}

func request(host, key string) []byte {
	return fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: %s\r\nAuthorization: Bearer %s\r\n\r\n", loadPath, host, key)
}

func (o *openLoop) connect(to netip.AddrPort) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	unix.CloseOnExec(fd)
	o.lanes = append(o.lanes, lane{fd: fd, reply: make([]byte, 0, 4096)})
	if fd >= selectLimit {
		return errors.New("too many files are open for select")
	}
	return unix.Connect(fd, &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())})
}

func (o *openLoop) Close() (err error) {
	for _, l := range o.lanes {
		err = errors.Join(err, unix.Close(l.fd))
	}
	return err
}

// atRate is a generator of so many requests a second.
func (o *openLoop) atRate(rate float64) generator {
	return func(ctx context.Context, d time.Duration) (load, error) {
		return o.send(ctx, int(rate*d.Seconds()), time.Duration(float64(time.Second)/rate))
	}
}

// send makes count requests, one due in each interval, and waits for every reply.
func (o *openLoop) send(ctx context.Context, count int, interval time.Duration) (result load, err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	latencies := make([]time.Duration, 0, count)
	for began, sent := time.Now(), 0; len(latencies) < count; {
		var (
			awaited unix.FdSet
			highest int
		)
		now, wait := time.Since(began), replyPatience
		for i := range o.lanes {
			l := &o.lanes[i]
			if due := time.Duration(sent) * interval; !l.busy && sent < count && due > now {
				wait = due - now
			} else if !l.busy && sent < count {
				if _, err := unix.Write(l.fd, o.requests[sent%len(o.requests)]); err != nil {
					return result, fmt.Errorf("send a request: %w", err)
				}
				l.busy, l.due = true, due
				sent++
			}
			if l.busy {
				awaited.Set(l.fd)
				highest = max(highest, l.fd)
			}
		}
		timeout := unix.NsecToTimeval(int64(wait))
		ready, err := unix.Select(highest+1, &awaited, nil, nil, &timeout)
		switch {
		case ctx.Err() != nil:
			return result, ctx.Err()
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return result, err
		case ready == 0 && wait == replyPatience:
			return result, fmt.Errorf("no reply came for %s", replyPatience)
		}
		for i := range o.lanes {
			if l := &o.lanes[i]; awaited.IsSet(l.fd) {
				status, err := l.read()
				if err != nil {
					return result, err
				}
				if status != 0 {
					elapsed := time.Since(began)
					latencies, result.ElapsedMicros = append(latencies, elapsed-l.due), elapsed.Microseconds()
				}
				if status >= 300 {
					result.BadStatus++
				}
			}
		}
	}
	slices.Sort(latencies)
	quantile := func(q float64) int64 { return latencies[int(q*float64(count-1))].Microseconds() }
	result.Requests, result.P50Micros, result.P99Micros = int64(count), quantile(0.5), quantile(0.99)
	result.P999Micros, result.MaxMicros = quantile(0.999), quantile(1)
	return result, nil
}

// read takes what has arrived, and gives the reply's status once it is whole.
func (l *lane) read() (status int, err error) {
	l.reply = slices.Grow(l.reply, 1024)
	n, err := unix.Read(l.fd, l.reply[len(l.reply):cap(l.reply)])
	if n <= 0 {
		return 0, errors.Join(errors.New("a connection ended before its reply"), err)
	}
	l.reply = l.reply[:len(l.reply)+n]
	if status, err = parseReply(l.reply); status != 0 {
		l.reply, l.busy = l.reply[:0], false
	}
	return status, err
}

// parseReply gives 0 while a part of the reply is missing.
func parseReply(reply []byte) (status int, err error) {
	head, body, whole := bytes.Cut(reply, []byte("\r\n\r\n"))
	if !whole {
		return 0, nil
	}
	var digits []byte
	for line := range bytes.Lines(head) {
		if name, value, _ := bytes.Cut(line, []byte(":")); bytes.EqualFold(name, []byte("Content-Length")) {
			digits = bytes.TrimSpace(value)
			break
		}
	}
	length, err := strconv.Atoi(string(digits))
	if err != nil {
		return 0, fmt.Errorf("no Content-Length in the reply %q", head)
	}
	if len(body) < length {
		return 0, nil
	}
	return strconv.Atoi(string(head[len("HTTP/1.1 "):len("HTTP/1.1 200")]))
}
