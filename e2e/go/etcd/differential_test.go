package etcd_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"baxos.dev/etcd-suite/rig"
)

const rounds, requestsPerRound, watchesPerRound = 30, 200, 12

// Each round opens watches, sends requests through every member, compares the events, and may compact.
func TestBaxosAnswersAsEtcdDoes(t *testing.T) {
	t.Parallel()
	r := &requests{Rand: rand.New(rand.NewPCG(seed(t), 0)), revision: 1, compacted: -1}
	d := &differ{t: t, r: r, etcd: rig.Etcd(t), cluster: rig.NewCluster(t, 3), outcomes: map[string]int{}}
	for round := range rounds {
		watches := d.openWatches()
		for i := range requestsPerRound {
			if round%10 == 5 && i%100 == 50 {
				action := map[int]pb.AlarmRequest_AlarmAction{50: pb.AlarmRequest_ACTIVATE, 150: pb.AlarmRequest_DEACTIVATE}[i]
				d.send(&pb.AlarmRequest{Action: action, MemberID: 7, Alarm: pb.AlarmType_NOSPACE})
				d.send(&pb.AlarmRequest{Action: pb.AlarmRequest_GET})
			}
			d.send(r.next())
		}
		d.compareEvents(watches)
		for range r.IntN(4) {
			revision := r.someRevision()
			if d.send(&pb.CompactionRequest{Revision: revision, Physical: true}) {
				r.compacted = revision
			}
		}
	}
	t.Logf("%d events; outcomes: %v", d.events, d.outcomes)
	if len(d.outcomes) < 15 || d.events < 1000 {
		t.Fatal("the requests were too tame")
	}
}

type differ struct {
	t        *testing.T
	r        *requests
	etcd     rig.Server
	cluster  *rig.Cluster
	outcomes map[string]int
	events   int
}

// member picks one and brings it up to date, so that even a serializable read has one right answer.
func (d *differ) member() rig.Server {
	member := pick(d.r, d.cluster.Members...)
	get(d.t, member, "any")
	return member.Server
}

type headed interface {
	proto.Message
	GetHeader() *pb.ResponseHeader
}

// same ends the test unless two responses are equal but for who sent them.
func (d *differ) same(request any, ours, theirs headed) {
	d.t.Helper()
	for _, header := range []*pb.ResponseHeader{ours.GetHeader(), theirs.GetHeader()} {
		if header == nil || header.ClusterId == 0 || header.MemberId == 0 || header.RaftTerm == 0 {
			d.t.Fatalf("%T %v: incomplete header %v", request, request, header)
		}
		header.ClusterId, header.MemberId, header.RaftTerm = 0, 0, 0
	}
	if !proto.Equal(ours, theirs) {
		d.t.Fatalf("%T %v\nbaxos: %v\netcd:  %v", request, request, ours, theirs)
	}
}

// send reports whether the request succeeded.
func (d *differ) send(request proto.Message) bool {
	ours, ourError := call(rig.Context(d.t), d.member().ActiveConnection(), request)
	theirs, theirError := call(rig.Context(d.t), d.etcd.ActiveConnection(), request)
	if !proto.Equal(status.Convert(ourError).Proto(), status.Convert(theirError).Proto()) {
		d.t.Fatalf("%T %.2000v\nbaxos: %v\netcd:  %v", request, request, ourError, theirError)
	}
	d.outcomes[status.Convert(theirError).Message()]++
	if theirError == nil {
		d.same(request, ours, theirs)
		d.r.revision = theirs.GetHeader().Revision
	}
	return theirError == nil
}

// call makes a request, and takes out of the response what depends on time or on the order of a hash table.
func call(ctx context.Context, connection *grpc.ClientConn, request proto.Message) (headed, error) {
	kv, leases := pb.NewKVClient(connection), pb.NewLeaseClient(connection)
	switch request := request.(type) {
	case *pb.RangeRequest:
		return kv.Range(ctx, request)
	case streamed:
		return joinRangeStream(ctx, kv, request.RangeRequest)
	case *pb.PutRequest:
		return kv.Put(ctx, request)
	case *pb.DeleteRangeRequest:
		return kv.DeleteRange(ctx, request)
	case *pb.TxnRequest:
		return kv.Txn(ctx, request)
	case *pb.CompactionRequest:
		return kv.Compact(ctx, request)
	case *pb.AlarmRequest:
		return pb.NewMaintenanceClient(connection).Alarm(ctx, request)
	case *pb.LeaseGrantRequest:
		return leases.LeaseGrant(ctx, request)
	case *pb.LeaseRevokeRequest:
		return leases.LeaseRevoke(ctx, request)
	case *pb.LeaseKeepAliveRequest:
		return renewOnce(ctx, leases, request.ID)
	case *pb.LeaseTimeToLiveRequest:
		response, err := leases.LeaseTimeToLive(ctx, request)
		if err == nil {
			slices.SortFunc(response.Keys, bytes.Compare)
			if used := response.GrantedTTL - response.TTL; response.GrantedTTL > 0 && used >= 0 && used < 600 {
				response.TTL = response.GrantedTTL
			}
		}
		return response, err
	case *pb.LeaseLeasesRequest:
		response, err := leases.LeaseLeases(ctx, request)
		slices.SortFunc(response.GetLeases(), func(a, b *pb.LeaseStatus) int { return cmp.Compare(a.ID, b.ID) })
		return response, err
	}
	panic(fmt.Sprintf("no call takes a %T", request))
}

func joinRangeStream(ctx context.Context, kv pb.KVClient, request *pb.RangeRequest) (*pb.RangeResponse, error) {
	whole := &pb.RangeResponse{}
	stream, err := kv.RangeStream(ctx, request)
	for err == nil {
		var chunk *pb.RangeStreamResponse
		if chunk, err = stream.Recv(); errors.Is(err, io.EOF) {
			return whole, nil
		}
		proto.Merge(whole, chunk.GetRangeResponse())
	}
	return nil, err
}

func renewOnce(ctx context.Context, leases pb.LeaseClient, id int64) (*pb.LeaseKeepAliveResponse, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := leases.LeaseKeepAlive(ctx)
	if err != nil {
		return nil, err
	}
	_ = stream.Send(&pb.LeaseKeepAliveRequest{ID: id}) // The cause of a failure comes from Recv.
	return stream.Recv()
}

// transcript is one watch stream, with all that each of its watches has received joined into one response.
type transcript struct {
	*watchStream
	watches map[int64]*pb.WatchResponse
}

// until takes in events, and returns the first other response that is wanted.
func (s transcript) until(wanted func(*pb.WatchResponse) bool) *pb.WatchResponse {
	for {
		response := s.receive()
		if response.CompactRevision != 0 || len(response.Events) > 0 {
			whole := s.watches[response.WatchId]
			whole.Events = append(whole.Events, response.Events...)
			whole.Canceled, whole.CompactRevision = response.Canceled, response.CompactRevision
		} else if wanted(response) {
			return response
		}
		if response.CompactRevision != 0 {
			s.cancel(response.WatchId) // etcd reports no progress until then.
		}
	}
}

type watchPair struct {
	ours, theirs transcript
	requests     map[int64]*pb.WatchCreateRequest
}

const lastingWatch = 3

func (d *differ) openWatches() watchPair {
	open := func(server rig.Server) transcript {
		return transcript{openWatchStream(d.t, rig.Context(d.t), server.ActiveConnection()), map[int64]*pb.WatchResponse{}}
	}
	pair := watchPair{open(d.member()), open(d.etcd), map[int64]*pb.WatchCreateRequest{}}
	request := &pb.WatchCreateRequest{RangeEnd: []byte{0}, PrevKv: true, WatchId: lastingWatch}
	for i := range watchesPerRound {
		var replies []*pb.WatchResponse
		for _, side := range []transcript{pair.ours, pair.theirs} {
			side.create(request)
			reply := side.until(func(response *pb.WatchResponse) bool { return response.Created })
			side.watches[reply.WatchId], replies = proto.CloneOf(reply), append(replies, reply)
		}
		d.same(request, replies[0], replies[1])
		pair.requests[replies[0].WatchId] = request
		request = d.r.watch()
		request.WatchId = rarely(d.r, 4, pick(d.r, lastingWatch, int64(100+i)))
	}
	return pair
}

func (d *differ) compareEvents(pair watchPair) {
	for range 3 {
		d.send(&pb.PutRequest{Key: []byte("b")}) // Every watch has now begun.
	}
	var cancellations []*pb.WatchResponse
	for _, side := range []transcript{pair.ours, pair.theirs} {
		stop := side.keepRequestingProgress(20 * time.Millisecond)
		side.until(func(response *pb.WatchResponse) bool {
			return response.WatchId == -1 && response.Header.Revision == d.r.revision
		})
		stop()
		side.cancel(999)
		side.cancel(lastingWatch)
		cancellations = append(cancellations, side.until(func(response *pb.WatchResponse) bool {
			return response.WatchId == 999 || response.WatchId == lastingWatch
		}))
		side.close()
	}
	d.same("cancel", cancellations[0], cancellations[1])
	for _, id := range slices.Sorted(maps.Keys(pair.requests)) {
		request, theirs := pair.requests[id], pair.theirs.watches[id]
		if !request.PrevKv {
			// etcd shares an event between watches, so it may carry what another one asked for.
			for i, event := range theirs.Events {
				theirs.Events[i] = &mvccpb.Event{Type: event.Type, Kv: event.Kv}
			}
		}
		d.same(request, pair.ours.watches[id], theirs)
		d.events += len(theirs.Events)
	}
}
