package rig

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
)

// Below the range that the kernel hands out by itself.
const clientPort, peerPort, metricsPort = ":22379", ":22380", ":22381"

// Spares is how many members a cluster can grow by.
const Spares = 2

// Server is something that serves the etcd API, with a client that talks to it alone.
type Server struct {
	*clientv3.Client
	host string
}

func newServer(t *testing.T) Server {
	host := Host()
	return Server{Connect(t, host+clientPort), host}
}

// Address is where clients connect.
func (s Server) Address() string { return s.host + clientPort }

// PeerAddress is where peers and the admin API connect.
func (s Server) PeerAddress() string { return s.host + peerPort }

// Await returns once the server answers a linearizable read.
func (s Server) Await(t *testing.T) {
	t.Helper()
	Eventually(t, s.Address()+" to serve", func(ctx context.Context) error {
		_, err := s.Get(ctx, "health")
		return err
	})
}

// Connect makes etcd's own client, which here redials quickly and sends requests of any size.
func Connect(t *testing.T, addresses ...string) *clientv3.Client {
	redial := backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.5, MaxDelay: 250 * time.Millisecond}
	client, err := clientv3.New(clientv3.Config{
		Endpoints:          addresses,
		Logger:             zap.NewNop(),
		MaxCallSendMsgSize: 16 << 20,
		DialOptions:        []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: redial, MinConnectTimeout: Timeout})},
	})
	Must(t, err)
	t.Cleanup(func() { client.Close() })
	return client
}

// Etcd starts one real etcd.
func Etcd(t *testing.T) Server {
	s := newServer(t)
	client, peer := "http://"+s.Address(), "http://"+s.PeerAddress()
	Start(t, "etcd", "etcd", "--data-dir", t.TempDir(), "--unsafe-no-fsync", "--log-level", "error",
		"--listen-client-urls", client, "--advertise-client-urls", client,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	s.Await(t)
	return s
}

// Member is a replica, running or not.
type Member struct {
	Server
	*Process
	Name, DataDir string
	// Binary is what Start runs: the one under test, unless it is changed.
	Binary string
	t      *testing.T
	flags  []string
}

// Start runs the member on the data that it has.
func (m *Member) Start() { m.Process = Start(m.t, m.Name, m.Binary, m.flags...) }

// Metric is the value of a metric without labels.
func (m *Member) Metric(name string) (float64, error) {
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: Timeout}).
		Get("http://" + m.host + metricsPort + "/metrics")
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		if value, found := strings.CutPrefix(lines.Text(), name+" "); found {
			return strconv.ParseFloat(value, 64)
		}
	}
	return 0, fmt.Errorf("%s has no metric %s", m.Name, name)
}

// Cluster is a Baxos cluster of real processes.
type Cluster struct {
	*Network
	// Members are the voters of the moment, and Spare those that have never run.
	Members, Spare []*Member
}

// Plan lays out a cluster whose replicas get these flags, and starts nothing.
func Plan(t *testing.T, size int, flags ...string) *Cluster {
	network := &Network{t: t, delays: map[[2]string]time.Duration{}}
	var all []*Member
	var founders []string
	for i := range size + Spares {
		m := &Member{Server: newServer(t), Name: fmt.Sprint("m", i), DataDir: t.TempDir(), Binary: Baxos(t), t: t}
		all, founders = append(all, m), append(founders, m.Name+"="+m.PeerAddress())
	}
	for i, m := range all {
		m.flags = append([]string{"replica", "--name", m.Name, "--data-dir", m.DataDir,
			"--listen-client", m.Address(), "--listen-peer", m.PeerAddress(),
			"--listen-metrics", m.host + metricsPort}, flags...)
		if i < size {
			m.flags = append(m.flags, "--initial-cluster", strings.Join(founders[:size], ","))
		}
		for _, peer := range all {
			m.flags = append(m.flags, "--dial-via", peer.Name+"="+network.proxy(m, peer))
		}
	}
	return &Cluster{network, slices.Clone(all[:size]), all[size:]}
}

// NewCluster starts a cluster, and waits until it serves.
func NewCluster(t *testing.T, size int, flags ...string) *Cluster {
	c := Plan(t, size, flags...)
	c.Start()
	return c
}

// Start runs every member, and waits until each serves.
func (c *Cluster) Start() {
	for _, m := range c.Members {
		m.Start()
	}
	c.Await()
}

// Await returns once every member serves.
func (c *Cluster) Await() {
	for _, m := range c.Members {
		m.Await(c.t)
	}
}

// Kill ends every member.
func (c *Cluster) Kill() {
	for _, m := range c.Members {
		m.Kill()
	}
}

// Addresses lists where the members serve clients.
func (c *Cluster) Addresses() (addresses []string) {
	for _, m := range c.Members {
		addresses = append(addresses, m.Address())
	}
	return addresses
}

// Others lists the members but one.
func (c *Cluster) Others(one *Member) []*Member {
	return slices.DeleteFunc(slices.Clone(c.Members), func(m *Member) bool { return m == one })
}

// Slow holds back all that a member sends to its peers.
func (c *Cluster) Slow(victim *Member, delay time.Duration) {
	for _, m := range c.Others(victim) {
		c.Delay(victim, m, delay)
	}
}

// Isolate cuts a member off from its peers, both ways. Its clients still reach it.
func (c *Cluster) Isolate(victim *Member) { c.surround(victim, Cut) }

// Sever is like Isolate, but what was sent in the meantime never arrives.
func (c *Cluster) Sever(victim *Member) { c.surround(victim, severed) }

func (c *Cluster) surround(victim *Member, delay time.Duration) {
	c.Slow(victim, delay)
	for _, m := range c.Others(victim) {
		c.Delay(m, victim, delay)
	}
}

// Proposer is a member that takes itself for the last winner, or else the first.
func (c *Cluster) Proposer() *Member {
	for _, m := range c.Members {
		if status, err := m.Status(Context(c.t), m.Address()); err == nil && status.Leader == status.Header.MemberId {
			return m
		}
	}
	return c.Members[0]
}

// Grow makes a voter of a spare.
func (c *Cluster) Grow() {
	m := c.Spare[0]
	m.Start()
	c.change(c.Members[0], "add", m.Name+"="+m.PeerAddress())
	c.change(c.Members[0], "promote", m.Name)
	c.Members, c.Spare = append(c.Members, m), c.Spare[1:]
}

// Shrink removes a member, and leaves it running.
func (c *Cluster) Shrink(m *Member) {
	c.Members = c.Others(m)
	c.change(c.Members[0], "remove", m.Name)
}

func (c *Cluster) change(through *Member, verb, member string) {
	Eventually(c.t, "member "+verb, func(context.Context) error {
		_, err := Run("", Baxos(c.t), "member", verb, member, "--endpoints", through.PeerAddress())
		return err
	})
}
