// Package etcd_test holds Baxos to what etcd's clients expect, with real processes and the real clients.
package etcd_test

import (
	"context"
	"os"
	"reflect"
	"strconv"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baxos.dev/etcd-suite/rig"
)

// seed is fixed unless BAXOS_SEED gives another.
func seed(t *testing.T) uint64 {
	text := os.Getenv("BAXOS_SEED")
	if text == "" {
		return 1
	}
	number, err := strconv.ParseUint(text, 10, 64)
	rig.Must(t, err)
	return number
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("wanted %q in:\n%s", part, text)
		}
	}
}

// put returns the revision of the write.
func put(t *testing.T, kv clientv3.KV, key, value string, options ...clientv3.OpOption) int64 {
	t.Helper()
	response, err := kv.Put(rig.Context(t), key, value, options...)
	rig.Must(t, err)
	return response.Header.Revision
}

// putAtLast repeats a write until it is acknowledged, so it may run more than once.
func putAtLast(t *testing.T, kv clientv3.KV, key, value string) (revision int64) {
	t.Helper()
	rig.Eventually(t, "a write", func(ctx context.Context) error {
		response, err := kv.Put(ctx, key, value)
		if err == nil {
			revision = response.Header.Revision
		}
		return err
	})
	return revision
}

func get(t *testing.T, kv clientv3.KV, key string, options ...clientv3.OpOption) *clientv3.GetResponse {
	t.Helper()
	response, err := kv.Get(rig.Context(t), key, options...)
	rig.Must(t, err)
	return response
}
