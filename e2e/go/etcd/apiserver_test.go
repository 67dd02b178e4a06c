package etcd_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"baxos.dev/etcd-suite/rig"
)

const (
	configMaps  = "/api/v1/namespaces/default/configmaps"
	deployments = "/apis/apps/v1/namespaces/default/deployments"
	pods        = "/api/v1/namespaces/default/pods"
)

func TestKubernetesRunsOnBaxosWhileAMemberIsSlowedAndThenKilled(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	k := rig.NewKubernetes(t, c)
	use := func(stage string) {
		began := time.Now()
		rig.Must(t, together(
			func() error { return runControllers(k, stage) },
			func() error { return listWatchAndCompact(k, stage) },
		))
		t.Logf("%s: %v", stage, time.Since(began).Round(time.Second))
	}
	use("quiet")
	victim := c.Proposer()
	c.Slow(victim, 4*time.Second)
	use("slowed")
	victim.Kill()
	use("killed")
}

func together(jobs ...func() error) error {
	var running sync.WaitGroup
	failures := make([]error, len(jobs))
	for i, job := range jobs {
		running.Go(func() { failures[i] = job() })
	}
	running.Wait()
	return errors.Join(failures...)
}

func hasStatus(err error, code int) bool {
	var status rig.StatusError
	return errors.As(err, &status) && status.Code == code
}

// change repeats a request as a controller would, until it succeeds or has the status of one that had already run.
func change(k *rig.Kubernetes, method, path, body string, repeated int) error {
	return rig.Retry(func(ctx context.Context) error {
		if _, err := k.Do(ctx, method, path, body); !hasStatus(err, repeated) {
			return err
		}
		return nil
	})
}

// runControllers has a Deployment make pods through a ReplicaSet, and the garbage collector remove them.
func runControllers(k *rig.Kubernetes, name string) error {
	awaitPods := func(count int) error {
		return rig.Retry(func(ctx context.Context) error {
			list, err := k.Do(ctx, "GET", pods+"?labelSelector=app%3D"+name, "")
			if err == nil && len(list.Items) != count {
				return fmt.Errorf("%s: %d pods, and not %d", name, len(list.Items), count)
			}
			return err
		})
	}
	deployment := fmt.Sprintf(`{"metadata": {"name": %[1]q}, "spec": {"replicas": 3, "selector": {"matchLabels": {"app": %[1]q}},
		"template": {"metadata": {"labels": {"app": %[1]q}}, "spec": {"containers": [{"name": "c", "image": "none"}]}}}}`, name)
	if err := change(k, "POST", deployments, deployment, http.StatusConflict); err != nil {
		return err
	}
	if err := awaitPods(3); err != nil {
		return err
	}
	if err := change(k, "DELETE", deployments+"/"+name, "", http.StatusNotFound); err != nil {
		return err
	}
	return awaitPods(0)
}

// listWatchAndCompact makes objects, and requires a watch and a paged list to show each once.
func listWatchAndCompact(k *rig.Kubernetes, stage string) error {
	selected := configMaps + "?labelSelector=stage%3D" + stage
	var before rig.Object
	if err := rig.Retry(func(ctx context.Context) (err error) {
		before, err = k.Do(ctx, "GET", selected, "")
		return err
	}); err != nil {
		return err
	}
	var names, watched, listed []string
	var jobs []func() error
	for i := range 20 {
		name := fmt.Sprintf("%s-%02d", stage, i)
		body := fmt.Sprintf(`{"metadata": {"name": %q, "labels": {"stage": %q}}}`, name, stage)
		names, jobs = append(names, name), append(jobs, func() error { return change(k, "POST", configMaps, body, http.StatusConflict) })
	}
	version := before.Metadata.ResourceVersion
	err := together(append(jobs, func() error {
		return rig.Retry(func(ctx context.Context) error { return watchUntil(ctx, k, selected, &version, &watched, len(names)) })
	})...)
	if err != nil {
		return err
	}
	if err := rig.Retry(func(ctx context.Context) (err error) {
		listed, err = listInPages(ctx, k, selected)
		return err
	}); err != nil {
		return err
	}
	if slices.Sort(watched); !slices.Equal(watched, names) || !slices.Equal(listed, names) {
		return fmt.Errorf("made %v, watched %v, listed %v", names, watched, listed)
	}
	return rig.Retry(func(ctx context.Context) error {
		_, err := k.Do(ctx, "GET", selected+"&resourceVersionMatch=Exact&resourceVersion="+before.Metadata.ResourceVersion, "")
		if !hasStatus(err, http.StatusGone) {
			return fmt.Errorf("%s: a list from before was not refused as compacted: %v", stage, err)
		}
		return nil
	})
}

// watchUntil goes on from a version, and moves it along, until enough objects have been added.
func watchUntil(ctx context.Context, k *rig.Kubernetes, path string, version *string, added *[]string, count int) error {
	body, err := k.Open(ctx, "GET", path+"&watch=true&resourceVersion="+*version, "")
	if err != nil {
		return err
	}
	defer body.Close()
	for events := json.NewDecoder(body); len(*added) < count; {
		var event rig.Object
		if err := events.Decode(&event); err != nil || event.Type != "ADDED" {
			return fmt.Errorf("the watch gave %q: %v", event.Type, err)
		}
		*version, *added = event.Object.Metadata.ResourceVersion, append(*added, event.Object.Metadata.Name)
	}
	return nil
}

func listInPages(ctx context.Context, k *rig.Kubernetes, path string) (names []string, err error) {
	for next := ""; ; {
		page, err := k.Do(ctx, "GET", path+"&limit=7&continue="+next, "")
		if len(page.Items) > 7 {
			return nil, fmt.Errorf("a page has %d items", len(page.Items))
		}
		for _, item := range page.Items {
			names = append(names, item.Metadata.Name)
		}
		if next = page.Metadata.Continue; next == "" {
			return names, err
		}
	}
}
