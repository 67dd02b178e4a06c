# shellcheck shell=bash disable=SC2154
# The control plane of the test cluster, its DNS and its volumes. Sourced by ../kube.

# Gives each claim a local volume on the node that the scheduler chose. Unlike hostPath, these honour fsGroup.
provision() {
  kubectl apply -f - <<<'{apiVersion: storage.k8s.io/v1, kind: StorageClass, provisioner: baxos.dev/local,
    volumeBindingMode: WaitForFirstConsumer, metadata: {name: local, annotations: {storageclass.kubernetes.io/is-default-class: "true"}}}'
  kubectl get pvc -A --watch -o json | jq -r --unbuffered '
    .metadata.annotations["volume.kubernetes.io/selected-node"] as $node | select($node and .status.phase == "Pending")
    | "\(.metadata.namespace) \(.metadata.name) \(.metadata.uid) \($node) \(.spec.resources.requests.storage) \(.spec.storageClassName)"' |
    while read -r namespace name uid node size class; do
      mkdir -p "$KUBE_DIR/volumes/$uid"
      kubectl apply -f - <<<"{apiVersion: v1, kind: PersistentVolume, metadata: {name: pvc-$uid}, spec: {storageClassName: $class,
        capacity: {storage: $size}, accessModes: [ReadWriteOnce], local: {path: $KUBE_DIR/volumes/$uid},
        claimRef: {namespace: $namespace, name: $name, uid: $uid}, nodeAffinity: {required: {nodeSelectorTerms: [
          {matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [$node]}]}]}}}}"
    done
}

start_api() {
  cd "$KUBE_DIR" || exit
  spawn apiserver setsid kube-apiserver --etcd-servers http://127.0.0.1:12379 --advertise-address "$hub" --service-cluster-ip-range "$services" \
    --tls-cert-file server.crt --tls-private-key-file server.key --client-ca-file tls.crt --authorization-mode RBAC \
    --service-account-issuer https://kubernetes.default.svc --service-account-key-file server.crt --service-account-signing-key-file server.key \
    --kubelet-client-certificate admin.crt --kubelet-client-key admin.key --kubelet-preferred-address-types InternalIP \
    --enable-admission-plugins OwnerReferencesPermissionEnforcement
  echo $! >apiserver.pid
  await kubectl get --raw /readyz
}

stop_api() { kill -9 "$(<"$KUBE_DIR/apiserver.pid")"; }

control_plane() {
  cd "$KUBE_DIR" || exit
  mount -n -t tmpfs tmpfs /run
  private_sys
  ip link set lo up
  become_router
  ip link add hub address 02:00:00:00:00:01 up type bridge
  ip address add "$hub/$prefix" dev hub
  ip route add "$services" dev hub
  sysctl -qw net.bridge.bridge-nf-call-ip{,6}tables=0
  echo "nameserver $hub" >/run/resolv.conf
  mount --bind /run/resolv.conf /etc/resolv.conf
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.crt -subj /CN=test-ca
  for cert in "server /CN=kubernetes" "admin /CN=admin/O=system:masters"; do
    openssl req -CA tls.crt -CAkey tls.key -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj "${cert#* }" \
      -keyout "${cert% *}.key" -out "${cert% *}.crt" -addext basicConstraints=CA:FALSE \
      -addext "subjectAltName=IP:$hub,IP:$api_service,DNS:kubernetes.default.svc"
  done
  kubectl config set-cluster test --server "https://$api" --certificate-authority tls.crt
  kubectl config set-credentials admin --client-certificate admin.crt --client-key admin.key
  kubectl config set-context test --cluster test --user admin
  kubectl config use-context test
  spawn etcd etcd --data-dir /run/etcd --listen-client-urls http://127.0.0.1:12379 --advertise-client-urls http://127.0.0.1:12379 \
    --listen-peer-urls http://127.0.0.1:12380
  start_api
  spawn controller-manager kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0 \
    --root-ca-file tls.crt --flex-volume-plugin-dir /run/volume-plugins
  spawn scheduler kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0
  printf '. {\n bind %s\n kubernetes cluster.local {\n  kubeconfig %s\n  ttl 30\n }\n}\n' "$hub" "$KUBECONFIG" >Corefile
  spawn dns dns -conf Corefile
  for n in $nodes; do spawn "node$n" "$self" _start-node "$n"; done
  await kubectl get node node1
  proxy node1 # so that Service addresses work under `run`
  while :; do "$self" _provision || sleep 1; done
}
