# shellcheck shell=bash disable=SC2034
# The test cluster's addresses, all of the one family that `up` chose. Sourced by ../kube.

if [[ -e $KUBE_DIR/ipv6 ]]; then
  hub=fd00:18::1 api='[fd00:18::1]:6443' prefix=64 everywhere=::/0 unspecified=::
  pods=fd00:18::/48 services=fd00:19::/112 api_service=fd00:19::1
  node_address() { echo "fd00:18::$((10 + $1))"; }
  node_pods() { echo "fd00:18:0:$1::/64"; }
  # These settings belong to the network namespace. Nothing else in it could hold one of our addresses.
  become_router() { sysctl -qw net.ipv6.conf.all.forwarding=1 net.ipv6.conf.{all,default}.accept_dad=0; }
else
  hub=198.18.0.1 api=198.18.0.1:6443 prefix=24 everywhere=0.0.0.0/0 unspecified=0.0.0.0
  pods=198.18.0.0/16 services=198.19.0.0/16 api_service=198.19.0.1
  node_address() { echo "198.18.0.$((10 + $1))"; }
  node_pods() { echo "198.18.$1.0/24"; }
  become_router() { :; } # the CNI plugin does it on the nodes
fi
