package etcd_test

import (
	"context"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"

	"baxos.dev/etcd-suite/rig"
)

// watchStream shows what etcd's client hides: it neither buffers, resumes nor joins fragments.
type watchStream struct {
	pb.Watch_WatchClient
	t       *testing.T
	close   func()
	sending sync.Mutex
}

func openWatchStream(t *testing.T, ctx context.Context, connection *grpc.ClientConn) *watchStream {
	ctx, cancel := context.WithCancel(ctx)
	t.Cleanup(cancel)
	stream, err := pb.NewWatchClient(connection).Watch(ctx, grpc.WaitForReady(true))
	rig.Must(t, err)
	return &watchStream{Watch_WatchClient: stream, t: t, close: cancel}
}

func (s *watchStream) send(request *pb.WatchRequest) {
	s.sending.Lock()
	defer s.sending.Unlock()
	_ = s.Send(request) // The cause of a failure comes from Recv.
}

func (s *watchStream) create(request *pb.WatchCreateRequest) {
	s.send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: request}})
}

func (s *watchStream) cancel(id int64) {
	s.send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CancelRequest{CancelRequest: &pb.WatchCancelRequest{WatchId: id}}})
}

func (s *watchStream) requestProgress() {
	s.send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: &pb.WatchProgressRequest{}}})
}

func (s *watchStream) keepRequestingProgress(period time.Duration) (stop func()) {
	ctx, stop := context.WithCancel(s.t.Context())
	go func() {
		for ; ctx.Err() == nil; time.Sleep(period) {
			s.requestProgress()
		}
	}()
	return stop
}

func (s *watchStream) receive() *pb.WatchResponse {
	s.t.Helper()
	response, err := s.Recv()
	rig.Must(s.t, err)
	return response
}

// watching opens a stream with one watch on it.
func watching(t *testing.T, ctx context.Context, server rig.Server, request *pb.WatchCreateRequest) *watchStream {
	t.Helper()
	s := openWatchStream(t, ctx, server.ActiveConnection())
	s.create(request)
	if reply := s.receive(); !reply.Created || reply.Canceled {
		t.Fatalf("the watch was refused: %v", reply)
	}
	return s
}
