package relay_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

type narrowListener struct{ net.Listener }

func (l narrowListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		_ = conn.(*net.TCPConn).SetWriteBuffer(20 << 10) // so that writes are partial
	}
	return conn, err
}

func TestRepliesOfMixedPiecesArriveWholeThroughPartialWrites(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	s := play(t, plainGet, func(g *gateway) { g.wrapListener = func(l net.Listener) net.Listener { return narrowListener{l} } })
	s.answer()
	for i := range 60 {
		var body, framed strings.Builder
		for range 1 + random.IntN(6) {
			piece := make([]byte, []int{1, 32<<10 - 100, 32 << 10, 64 << 10, 128 << 10}[random.IntN(5)]+random.IntN(200))
			for j := range piece {
				piece[j] = byte(random.Uint32())
			}
			body.Write(piece)
			fmt.Fprintf(&framed, "%x\r\n%s\r\n", len(piece), piece)
		}
		whole := chunked + framed.String() + "0\r\nX-Cost: 1\r\n\r\n"
		if i%2 == 0 {
			whole = lines("HTTP/1.1 200 OK", fmt.Sprint("Content-Length: ", body.Len())) + body.String()
		}
		s.client.send(plainGet)
		s.api.head()
		go func() { _, _ = s.api.Write([]byte(whole)) }()
		Equal(t, "the same body", s.client.reply().body == body.String(), true)
	}
}
