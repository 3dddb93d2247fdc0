package socket_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/socket"
)

func connect(t *testing.T) (*socket.Conn, *net.TCPConn) {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer listener.Close()
	near, far := socket.New(Must(net.Dial("tcp", listener.Addr().String()))(t)), Must(listener.Accept())(t)
	t.Cleanup(func() { near.Drop(); _ = far.Close() })
	near.ReadPatience = func(since, now socket.Moment) (socket.Moment, error) {
		return socket.Before(since.Add(time.Minute), now)
	}
	return near, far.(*net.TCPConn)
}

// No answer is missed, however soon it comes, and a question may be more than the kernel takes at once.
func TestEveryQuestionGetsItsAnswer(t *testing.T) {
	near, far := connect(t)
	for _, size := range append(make([]int, 2000), 16<<20, 0) {
		question, heard := bytes.Repeat([]byte("why?"), 1+size/4), make(chan []byte)
		go func() {
			got := make([]byte, len(question))
			_, _ = io.ReadFull(far, got)
			_, _ = far.Write([]byte("because"))
			heard <- got
		}()
		if err := near.Ask(question); err != nil {
			t.Fatal(err)
		}
		answer := make([]byte, 16)
		if answer = answer[:Must(near.Read(answer))(t)]; string(answer) != "because" || !bytes.Equal(<-heard, question) {
			t.Fatalf("a question of %d bytes got %q, or did not arrive whole", len(question), answer)
		}
	}
}

func TestAnEndThatCameBeforeTheQuestionIsFound(t *testing.T) {
	near, far := connect(t)
	if err := far.CloseWrite(); err != nil {
		t.Fatal(err)
	}
	Must(io.ReadAll(near))(t) // the kernel will not tell of it again
	near.ReadPatience = func(_, now socket.Moment) (socket.Moment, error) { return now.Add(time.Millisecond), nil }
	if err := near.Ask([]byte("why?")); err != nil {
		t.Fatal(err)
	}
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v, want the end", err)
	}
}
