package rig

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Kubernetes is a real API server and its controllers, with no nodes.
type Kubernetes struct {
	url    string
	client *http.Client
}

// Object has the fields that the tests read, of any object, list or watch event.
type Object struct {
	Metadata struct{ Name, ResourceVersion, Continue string }
	Items    []Object
	Type     string
	Object   *Object
}

// StatusError is an HTTP status other than success.
type StatusError struct {
	Code int
	Body string
}

func (e StatusError) Error() string { return fmt.Sprint(e.Code, " ", e.Body) }

// NewKubernetes starts a control plane whose only store is the cluster, and which compacts it every two seconds.
func NewKubernetes(t *testing.T, store *Cluster) *Kubernetes {
	host, directory := Host(), t.TempDir()
	// One self-signed certificate is the server's, the administrator's, and the authority for both.
	certificate, key, config := filepath.Join(directory, "crt"), filepath.Join(directory, "key"), filepath.Join(directory, "config")
	_, err := Run("", "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-keyout", key, "-out", certificate, "-subj", "/CN=admin/O=system:masters", "-addext", "subjectAltName=IP:"+host)
	Must(t, err)
	pair, err := tls.LoadX509KeyPair(certificate, key)
	Must(t, err)
	trust := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{pair}}
	trust.RootCAs.AddCert(pair.Leaf)
	k := &Kubernetes{"https://" + host + ":26443", &http.Client{Transport: &http.Transport{TLSClientConfig: trust}}}

	Start(t, "kube-apiserver", "kube-apiserver", "--etcd-servers", "http://"+strings.Join(store.Addresses(), ",http://"),
		"--etcd-compaction-interval=2s", "--bind-address", host, "--advertise-address", host, "--secure-port=26443",
		"--endpoint-reconciler-type=none", "--service-cluster-ip-range=198.19.0.0/24", "--authorization-mode=AlwaysAllow",
		"--tls-cert-file", certificate, "--tls-private-key-file", key, "--client-ca-file", certificate,
		"--service-account-issuer", k.url, "--service-account-key-file", certificate, "--service-account-signing-key-file", key)
	Eventually(t, "the API server", func(ctx context.Context) error {
		body, err := k.Open(ctx, "GET", "/readyz", "")
		if err == nil {
			body.Close()
		}
		return err
	})

	Must(t, os.WriteFile(config, fmt.Appendf(nil, `{"current-context": "test",
		"contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
		"clusters": [{"name": "test", "cluster": {"server": %q, "certificate-authority": "crt"}}],
		"users": [{"name": "admin", "user": {"client-certificate": "crt", "client-key": "key"}}]}`, k.url), 0o600))
	Start(t, "kube-controller-manager", "kube-controller-manager", "--kubeconfig", config, "--leader-elect=false", "--secure-port=0",
		"--controllers=deployment-controller,replicaset-controller,serviceaccount-controller,garbage-collector-controller")
	return k
}

// Open makes a request, and returns the body of a successful response.
func (k *Kubernetes) Open(ctx context.Context, method, path, body string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, k.url+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := k.client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode < 300 {
		return response.Body, nil
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return nil, StatusError{response.StatusCode, string(text)}
}

// Do makes a request, and returns the object in the response.
func (k *Kubernetes) Do(ctx context.Context, method, path, body string) (object Object, err error) {
	response, err := k.Open(ctx, method, path, body)
	if err != nil {
		return object, err
	}
	defer response.Close()
	err = json.NewDecoder(response).Decode(&object)
	return object, err
}
