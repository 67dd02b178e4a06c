# shellcheck shell=bash disable=SC2154
# One node of the test cluster: containerd, kubelet and kube-proxy. Sourced by ../kube.

proxy() {
  spawn "proxy-$1" kube-proxy --kubeconfig "$KUBECONFIG" --hostname-override "$1" --proxy-mode nftables \
    --bind-address "$unspecified" --cluster-cidr "$pods" --oom-score-adj 0 --conntrack-max-per-core 0
}

node() {
  local n=$1 name=node$1 dir=$KUBE_DIR/node$1
  hostname "$name"
  mount -n -t tmpfs tmpfs /run
  private_sys
  shield_sysctls
  mkdir -p "$dir"/{lib,log,cni}
  mount --bind "$dir/lib" /var/lib
  mount --bind "$dir/log" /var/log
  mount --make-rshared /
  descend system >/dev/null
  cat >"$dir/cni/pods.conflist" <<E
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "ptp",
  "ipam": {"type": "host-local", "dataDir": "/run/ipam", "subnet": "$(node_pods "$n")", "routes": [{"dst": "$everywhere"}]}}]}
E
  cat >"$dir/containerd.toml" <<E
version = 3
imports = []
disabled_plugins = ["io.containerd.nri.v1.nri", "io.containerd.internal.v1.opt"]
grpc.address = "$dir/containerd.sock"
[plugins."io.containerd.cri.v1.images"]
pinned_images.sandbox = "localhost/pause:local"
[plugins."io.containerd.cri.v1.runtime"]
restrict_oom_score_adj = true
cni = {bin_dirs = ["/usr/lib/cni"], conf_dir = "$dir/cni"}
E
  cat >"$dir/kubelet.yaml" <<E
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix://$dir/containerd.sock
authentication: {x509: {clientCAFile: $KUBE_DIR/tls.crt}}
clusterDNS: ["$hub"]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: /var/lib/volume-plugins
failCgroupV1: false
oomScoreAdj: 0
maxOpenFiles: $(ulimit -Hn)
makeIPTablesUtilChains: false
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
E
  spawn "containerd-$name" containerd --config "$dir/containerd.toml"
  await ctr -a "$dir/containerd.sock" version
  for image in "$KUBE_DIR"/images/*.tar; do import "$n" "$image"; done
  spawn "kubelet-$name" kubelet --config "$dir/kubelet.yaml" --kubeconfig "$KUBECONFIG" --node-ip "$(node_address "$n")" \
    --node-labels "topology.kubernetes.io/region=${regions[n - 1]},topology.kubernetes.io/zone=${regions[n - 1]}a"
  proxy "$name"
  wait
}

start_node() {
  local n=$1 name=node$1
  ip netns add "$name"
  nsenter --net="/run/netns/$name" bash -c "$(declare -f become_router); become_router"
  ip link add "$name" master hub up type veth peer eth0 netns "$name"
  ip -n "$name" -batch - <<E
link set lo up
link set eth0 up
address add $(node_address "$n")/$prefix dev eth0
route add $everywhere via $hub
E
  for m in $nodes; do ((m == n)) || ip -n "$name" route add "$(node_pods "$m")" via "$(node_address "$m")"; done
  ip route replace "$(node_pods "$n")" via "$(node_address "$n")"
  descend "$name" >/dev/null
  echo $$ >"$KUBE_DIR/$name.pid"
  exec nsenter --net="/run/netns/$name" unshare --mount --uts --ipc --cgroup --pid --fork --kill-child --mount-proc "$self" _node "$n"
}

stop_node() { # a power cut, but for the page cache
  kill -9 "$(<"$KUBE_DIR/node$1.pid")"
  ip link delete "node$1"
  ip netns delete "node$1"
}

import() { ctr -a "$KUBE_DIR/node$1/containerd.sock" -n k8s.io images import "$2" >/dev/null; }
