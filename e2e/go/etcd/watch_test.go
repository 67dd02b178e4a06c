package etcd_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"baxos.dev/etcd-suite/rig"
)

// follow reads one event for each revision from first to last. If compaction ends that, it returns its revision.
func follow(s *watchStream, first, last int64) (compacted int64) {
	s.t.Helper()
	for next := first; next <= last; {
		response := s.receive()
		if response.Canceled {
			if response.CompactRevision <= next {
				s.t.Fatalf("cancelled at revision %d without cause: %v", next, response)
			}
			return response.CompactRevision
		}
		if len(response.Events) == 0 && response.Header.Revision >= next {
			s.t.Fatalf("progress to %d overtook revision %d", response.Header.Revision, next)
		}
		for _, event := range response.Events {
			equal(s.t, "revision", event.Kv.ModRevision, next)
			next++
		}
	}
	return 0
}

func TestAReaderThatStallsHoldsUpNoWriteAndMissesNothingUnawares(t *testing.T) {
	t.Parallel()
	member := rig.NewCluster(t, 1).Members[0]
	// A fixed window, so that what the client does not read stays with the server.
	connection, err := grpc.NewClient(member.Address(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithInitialWindowSize(1<<16))
	rig.Must(t, err)
	defer connection.Close()
	var streams [2]*watchStream
	for i := range streams {
		streams[i] = openWatchStream(t, rig.Context(t), connection)
		streams[i].create(&pb.WatchCreateRequest{Key: []byte("k")})
		streams[i].receive()
	}
	var last int64
	for range 100 {
		last = put(t, member, "k", strings.Repeat("x", 200_000))
		streams[0].requestProgress()
	}
	equal(t, "compaction point", follow(streams[0], 2, last), 0)

	_, err = member.Compact(rig.Context(t), last)
	rig.Must(t, err)
	equal(t, "compaction point", follow(streams[1], 2, last), last)
}

func TestAWatchOnAMemberThatCatchesUpBySnapshotGoesOnOrIsCancelled(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	writer, laggard := c.Members[0], c.Members[2]
	for round, compact := range []bool{false, true} {
		first := get(t, laggard, "k").Header.Revision + 1
		s := watching(t, rig.Context(t), laggard.Server, &pb.WatchCreateRequest{Key: []byte("k")})
		c.Sever(laggard)
		var last, compacted int64
		for range 5 {
			last = putAtLast(t, writer, "k", "")
		}
		if compact {
			_, err := writer.Compact(rig.Context(t), last)
			rig.Must(t, err)
			compacted = last
		}
		// After a snapshot and a restart, the others have none of the log that the laggard missed.
		for _, member := range c.Others(laggard) {
			etcdctl(t, member.Address(), "snapshot", "save", filepath.Join(t.TempDir(), "backup"))
			member.Kill()
			member.Start()
			member.Await(t)
		}
		c.Heal()
		equal(t, "compaction point", follow(s, first, last), compacted)
		equal(t, "it fetched a snapshot", strings.Count(laggard.Output(), "caught up by a peer's snapshot") > round, true)
	}
}

func TestAnIsolatedMemberEndsOnlyTheStreamsThatAskedForALeader(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	member, demanding := c.Members[2], clientv3.WithRequireLeader(rig.Context(t))
	before := put(t, member, "k", "before")
	request := &pb.WatchCreateRequest{Key: []byte("k")}
	lenient, strict := watching(t, rig.Context(t), member.Server, request), watching(t, demanding, member.Server, request)
	renewals, err := pb.NewLeaseClient(member.ActiveConnection()).LeaseKeepAlive(demanding)
	rig.Must(t, err)

	c.Isolate(member)
	_, err = strict.Recv()
	equal(t, "end of the watch", rpctypes.Error(err), rpctypes.ErrNoLeader)
	_, err = renewals.Recv()
	equal(t, "end of the renewals", rpctypes.Error(err), rpctypes.ErrNoLeader)
	_, err = openWatchStream(t, demanding, member.ActiveConnection()).Recv()
	equal(t, "a new watch", rpctypes.Error(err), rpctypes.ErrNoLeader)
	_, err = member.Put(rig.Context(t), "k", "refused")
	equal(t, "a write", err, rpctypes.ErrNoLeader)
	last := putAtLast(t, c.Members[0], "k", "after")
	equal(t, "a serializable read", string(get(t, member, "k", clientv3.WithSerializable()).Kvs[0].Value), "before")

	c.Heal()
	equal(t, "compaction point", follow(lenient, before+1, last), 0)
}

func TestAReplicaOutsideTheClusterShowsNoStore(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	leaving, blank := c.Members[2], c.Spare[0]
	s := watching(t, rig.Context(t), leaving.Server, &pb.WatchCreateRequest{Key: []byte("k")})
	blank.Start()
	c.Shrink(leaving)
	_, err := s.Recv()
	contains(t, fmt.Sprint(err), "Unavailable", "was removed")
	for member, cause := range map[*rig.Member]string{leaving: "was removed", blank: "has not joined"} {
		stale := &pb.RangeRequest{Key: []byte("k"), Serializable: true}
		_, err := pb.NewKVClient(member.ActiveConnection()).Range(rig.Context(t), stale, grpc.WaitForReady(true))
		contains(t, fmt.Sprint(err), "Unavailable", cause)
	}
}

func TestOneMemberServesManyKindsOfWatch(t *testing.T) {
	t.Parallel()
	member := rig.NewCluster(t, 1).Members[0]
	periodic := watching(t, rig.Context(t), member.Server, &pb.WatchCreateRequest{Key: []byte("quiet"), ProgressNotify: true})

	t.Run("a thousand streams each get their own events", func(t *testing.T) {
		var streams []*watchStream
		for i := range 1000 {
			streams = append(streams, watching(t, rig.Context(t), member.Server, &pb.WatchCreateRequest{Key: fmt.Append(nil, "idle", i)}))
		}
		for _, i := range []int{999, 0, 500} {
			revision := put(t, member, fmt.Sprint("idle", i), "")
			equal(t, "compaction point", follow(streams[i], revision, revision), 0)
		}
	})

	t.Run("a client with a small limit joins fragments", func(t *testing.T) {
		for i := range 6 {
			put(t, member, fmt.Sprint("large", i), strings.Repeat("x", 1_000_000))
		}
		deleted, err := member.Delete(rig.Context(t), "large", clientv3.WithPrefix())
		rig.Must(t, err)
		small, err := clientv3.New(clientv3.Config{Endpoints: []string{member.Address()}, MaxCallRecvMsgSize: 2 << 20})
		rig.Must(t, err)
		defer small.Close()
		response := <-small.Watch(rig.Context(t), "large", clientv3.WithPrefix(), clientv3.WithRev(deleted.Header.Revision), clientv3.WithPrevKV(), clientv3.WithFragment())
		rig.Must(t, response.Err())
		equal(t, "events", len(response.Events), 6)
	})

	t.Run("a client that has finished sending still receives", func(t *testing.T) {
		s := watching(t, rig.Context(t), member.Server, &pb.WatchCreateRequest{Key: []byte("half")})
		rig.Must(t, s.CloseSend())
		revision := put(t, member, "half", "")
		equal(t, "compaction point", follow(s, revision, revision), 0)
	})

	for revision := get(t, member, "any").Header.Revision; periodic.receive().Header.Revision < revision; {
	}
	member.Signal(syscall.SIGTERM)
	var err error
	for err == nil {
		_, err = periodic.Recv()
	}
	equal(t, "end of the watch", rpctypes.Error(err), rpctypes.ErrStopped)
}
