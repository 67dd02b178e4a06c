package rig

import (
	"net"
	"sync"
	"testing"
	"time"
)

// Cut is the delay of a link that carries nothing. As on a real network, what was sent arrives if it heals in time.
const Cut = time.Hour

// severed is the delay of a link whose connections are closed, with all that they held.
const severed = 2 * Cut

// Network puts a proxy on each link between members, which holds bytes back for as long as it is told to.
type Network struct {
	t      *testing.T
	mutex  sync.Mutex
	delays map[[2]string]time.Duration
}

// Delay holds back what one member sends to another.
func (n *Network) Delay(from, to *Member, delay time.Duration) {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.delays[[2]string{from.Name, to.Name}] = delay
}

// Heal ends every delay.
func (n *Network) Heal() {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	clear(n.delays)
}

func (n *Network) delay(from, to *Member) time.Duration {
	n.mutex.Lock()
	defer n.mutex.Unlock()
	return n.delays[[2]string{from.Name, to.Name}]
}

// proxy returns the address at which one member is to dial another.
func (n *Network) proxy(dialer, target *Member) string {
	listener, err := net.Listen("tcp", target.host+":0")
	Must(n.t, err)
	n.t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target.PeerAddress())
			if err != nil {
				near.Close()
				continue
			}
			go n.carry(near, far, dialer, target)
			go n.carry(far, near, target, dialer)
		}
	}()
	return listener.Addr().String()
}

func (n *Network) carry(source, sink net.Conn, from, to *Member) {
	type chunk struct {
		bytes []byte
		sent  time.Time
	}
	chunks := make(chan chunk, 4096)
	go func() {
		defer close(chunks)
		buffer := make([]byte, 32<<10)
		for {
			length, err := source.Read(buffer)
			if err != nil {
				return
			}
			chunks <- chunk{append([]byte(nil), buffer[:length]...), time.Now()}
		}
	}()
	defer sink.Close()
	for chunk := range chunks {
		for time.Since(chunk.sent) < n.delay(from, to) && n.t.Context().Err() == nil {
			if n.delay(from, to) == severed {
				source.Close()
				sink.Close()
				break
			}
			time.Sleep(5 * time.Millisecond)
		}
		if _, err := sink.Write(chunk.bytes); err != nil {
			source.Close()
		}
	}
}
