# shellcheck shell=bash
# Keeps the test cluster apart from its host. Sourced by ../kube.

controllers=(cpu cpuacct cpuset memory devices freezer blkio pids systemd)

# Names all that this host lacks, before anything is built or started.
check_host() {
  local missing=() c
  ((EUID == 0)) || missing+=("root")
  command -v go >/dev/null || missing+=("Go, to build Kubernetes")
  command -v apt-get >/dev/null || missing+=("Debian's apt-get")
  for c in "${controllers[@]}"; do
    [[ -e /sys/fs/cgroup/$c/cgroup.procs ]] || { missing+=("cgroup v1 (no /sys/fs/cgroup/$c)"); break; }
  done
  ((${#missing[@]} == 0)) && return
  printf 'The built-in test cluster needs %s.\n' "${missing[@]}" >&2
  echo "docs/contributing.md shows how to run the suites on kind instead." >&2
  return 1
}

# The directory of this process's cgroup for controller $1.
own_cgroup() { echo "/sys/fs/cgroup/$1$(sed -nE "s/^[0-9]+:(name=)?$1://p" /proc/self/cgroup)"; }

# Moves this process into child cgroup $1, so that the caller's limits still hold.
descend() {
  for c in "${controllers[@]}"; do
    local parent; parent=$(own_cgroup "$c")
    mkdir -p "$parent/$1"
    if [[ $c == cpuset ]]; then for f in cpus mems; do cat "$parent/cpuset.$f" >"$parent/$1/cpuset.$f"; done; fi
    echo $$ >"$parent/$1/cgroup.procs"
    echo "$parent/$1"
  done
}

# Shows only this namespace's devices and cgroups.
private_sys() {
  mount -t sysfs sysfs /sys
  mount -t tmpfs tmpfs /sys/fs/cgroup
  for c in "${controllers[@]}"; do
    mkdir "/sys/fs/cgroup/$c"
    mount -t cgroup -o "${c/systemd/none,name=systemd}" cgroup "/sys/fs/cgroup/$c"
  done
}

# The kubelet insists on these machine-wide settings. Show it copies, and keep the real ones read-only.
shield_sysctls() {
  for d in vm kernel fs; do mount --bind -o ro "/proc/sys/$d" "/proc/sys/$d"; done
  for s in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    local copy; copy=$(mktemp -p /run)
    echo "${s#*=}" >"$copy"
    mount --bind "$copy" "/proc/sys/${s%=*}"
  done
}
