package etcd_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"baxos.dev/etcd-suite/history"
	"baxos.dev/etcd-suite/rig"
)

type fault struct {
	name string
	// inflict calls hold for as long as the fault is to last, and then ends what healing the network does not.
	inflict func(c *rig.Cluster, victim *rig.Member, hold func())
}

var faults = []fault{
	{"kill", func(_ *rig.Cluster, victim *rig.Member, hold func()) { victim.Kill(); hold(); victim.Start() }},
	{"kill all", func(c *rig.Cluster, _ *rig.Member, _ func()) { c.Kill(); c.Start() }},
	{"pause", func(_ *rig.Cluster, victim *rig.Member, hold func()) {
		victim.Signal(syscall.SIGSTOP)
		hold()
		victim.Signal(syscall.SIGCONT)
	}},
	{"isolate", func(c *rig.Cluster, victim *rig.Member, hold func()) { c.Isolate(victim); hold() }},
	{"sever", func(c *rig.Cluster, victim *rig.Member, hold func()) { c.Sever(victim); hold() }},
	{"mute", func(c *rig.Cluster, victim *rig.Member, hold func()) { c.Slow(victim, rig.Cut); hold() }},
	{"slow", func(c *rig.Cluster, victim *rig.Member, hold func()) { c.Slow(victim, 150*time.Millisecond); hold() }},
	{"cut one link", func(c *rig.Cluster, victim *rig.Member, hold func()) {
		other := c.Others(victim)[0]
		c.Delay(victim, other, rig.Cut)
		c.Delay(other, victim, rig.Cut)
		hold()
	}},
	{"grow", func(c *rig.Cluster, _ *rig.Member, _ func()) { c.Grow() }},
	{"replace", func(c *rig.Cluster, victim *rig.Member, _ func()) { c.Grow(); c.Shrink(victim) }},
	{"shrink", func(c *rig.Cluster, victim *rig.Member, _ func()) { c.Shrink(victim) }},
}

func TestCallsWatchesAndLeasesHoldUnderFaults(t *testing.T) {
	t.Parallel()
	for i, mode := range []string{"cooperative", "paper", "multi-paxos"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			survive(t, mode, rand.New(rand.NewPCG(seed(t), uint64(i))))
		})
	}
}

func survive(t *testing.T, mode string, random *rand.Rand) {
	// Snapshots are so frequent that a member that was away catches up by one.
	c := rig.NewCluster(t, 3, "--mode", mode, "--snapshot-after-bytes", "16384")
	w, check := startWorkload(t, c, mode, random)
	for _, i := range random.Perm(len(faults)) {
		victim := []*rig.Member{c.Proposer(), c.Members[random.IntN(len(c.Members))]}[random.IntN(3)/2]
		t.Logf("%5.1fs, %d answers: %s, %s", w.now().Seconds(), w.answered.Load(), faults[i].name, victim.Name)
		faults[i].inflict(c, victim, func() { time.Sleep(time.Duration(500+random.IntN(2500)) * time.Millisecond) })
		c.Heal()
		for _, member := range c.Members {
			rig.Eventually(t, member.Name+" to write", func(ctx context.Context) error {
				_, err := member.Delete(ctx, "absent")
				return err
			})
		}
		awaitAnswers(t, w, 150)
	}
	check()
}

// startWorkload sets clients to work on every member and spare. Its check stops them, and judges all that they saw.
func startWorkload(t *testing.T, c *rig.Cluster, name string, random *rand.Rand) (w *workload, check func()) {
	everyone := slices.Concat(c.Members, c.Spare)
	w = &workload{began: time.Now()}
	working, stopWorking := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	var lastRevision atomic.Int64
	watches := map[*rig.Member]func() []history.Sighting{}
	for _, member := range everyone {
		for _, job := range []func(context.Context, *rig.Member, *rand.Rand){w.work, w.work, w.holdLeases} {
			own := rand.New(rand.NewPCG(random.Uint64(), 0))
			workers.Go(func() { awaitAnswer(working, member); job(working, member, own) })
		}
		ctx, cancel := context.WithCancel(t.Context())
		seen := make(chan []history.Sighting, 1)
		go func() { seen <- w.watch(ctx, member.Client, &lastRevision) }()
		watches[member] = func() []history.Sighting {
			timeout := rig.Timeout
			if !slices.Contains(c.Members, member) {
				timeout = 0
			}
			defer time.AfterFunc(timeout, cancel).Stop()
			return <-seen
		}
	}

	return w, func() {
		stopWorking()
		workers.Wait()
		t.Logf("%5.1fs: the clients have stopped", w.now().Seconds())

		awaitShortLeasesGone(t, c.Members[0])
		lastRevision.Store(putAtLast(t, c.Members[0], "end", "end"))
		for _, seen := range w.watch(rig.Context(t), rig.Connect(t, c.Members[0].Address()), &lastRevision) {
			if seen.Key != "" {
				w.history.Log = append(w.history.Log, seen.Event)
			}
		}
		for member, finish := range watches {
			seen := finish()
			if slices.Contains(c.Members, member) && (len(seen) == 0 || seen[len(seen)-1].Revision < lastRevision.Load()) {
				t.Errorf("the watch on %s stopped short", member.Name)
			}
			w.history.Watches = append(w.history.Watches, seen)
		}
		t.Logf("%5.1fs: checking %d calls, %d changes, %d short leases", w.now().Seconds(), len(w.history.Calls), len(w.history.Log), len(w.history.Promises))
		rig.Must(t, w.history.Check(filepath.Join(os.TempDir(), fmt.Sprintf("baxos-history-%s-%d.html", name, os.Getpid()))))
		requireEqualHashes(t, c, lastRevision.Load())
	}
}

func awaitAnswers(t *testing.T, w *workload, count int64) {
	wanted := w.answered.Load() + count
	rig.Eventually(t, "clients to be served", func(context.Context) error {
		if missing := wanted - w.answered.Load(); missing > 0 {
			return fmt.Errorf("%d answers are missing", missing)
		}
		return nil
	})
}

func awaitShortLeasesGone(t *testing.T, member *rig.Member) {
	rig.Eventually(t, "the short leases to expire", func(ctx context.Context) error {
		response, err := member.Leases(ctx)
		for i := 0; err == nil && i < len(response.Leases); i++ {
			if id := response.Leases[i].ID; id > workloadKeys {
				err = fmt.Errorf("lease %x lives", id)
			}
		}
		return err
	})
}

func requireEqualHashes(t *testing.T, c *rig.Cluster, revision int64) {
	c.Await()
	hashes := map[uint32]bool{}
	for _, member := range c.Members {
		response, err := member.HashKV(rig.Context(t), member.Address(), revision)
		rig.Must(t, err)
		hashes[response.Hash] = true
	}
	equal(t, "different hashes", len(hashes), 1)
}
