# shellcheck shell=bash disable=SC2154
# Makes images from this machine's own programs, with no registry and no Docker. Sourced by ../kube.

# Packs directory $3 as an image of one layer into archive $1, with the tags $2 (comma-separated) and entry point $4...
pack() {
  local work
  work=$(mktemp -d)
  chmod 755 "$3"
  tar -C "$3" --owner 0 --group 0 -cf "$work/layer.tar" .
  jq -n --arg layer "sha256:$(openssl sha256 -r "$work/layer.tar" | cut -c-64)" --arg arch "$(dpkg --print-architecture)" \
    --arg workdir "${workdir:-/}" '{os: "linux", architecture: $arch, rootfs: {type: "layers", diff_ids: [$layer]},
      config: {Entrypoint: $ARGS.positional, User: "65532:65532", WorkingDir: $workdir,
        Env: ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"]}}' \
    --args -- "${@:4}" >"$work/config.json"
  jq -n --arg tags "$2" '[{Config: "config.json", RepoTags: ($tags / ","), Layers: ["layer.tar"]}]' >"$work/manifest.json"
  tar -C "$work" -cf "$1" manifest.json config.json layer.tar
  rm -r "$work"
}

add_shell() {
  install -D /bin/busybox "$1/bin/busybox"
  install -d -m 1777 "$1/tmp"
  /bin/busybox --list | grep -vx busybox | xargs -I{} ln -s busybox "$1/bin/{}"
}

add_programs() {
  local program
  for program in "${@:2}"; do install -D "$(command -v "$program")" "$1/usr/local/bin/${program##*/}"; done
  "$top/packaging/libraries" "$1" "$1"/usr/local/bin/*
}

add_python() {
  local library modules
  library=$(/usr/bin/python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
  tar -C / -ch --exclude={test,'config-*',ensurepip,lib2to3,distutils,pydoc_data} \
    "${library#/}" usr/bin/python3 usr/lib/python3/dist-packages/{grpc,grpc_tools,google,pkg_resources,six.py} | tar -C "$1" -x
  mapfile -t modules < <(find "$1/usr/lib" -name '*.so')
  "$top/packaging/libraries" "$1" /usr/bin/python3 "${modules[@]}"
}

# Writes into directory $1 every image that the suites and the examples name.
build_images() {
  local out=$1 work version
  work=$(mktemp -d)
  mkdir -p "$out" "$work"/{shell,baxos,redis,ledger}
  version=$(sed -n 's/^appVersion: //p' "$top/helm/baxos/Chart.yaml")

  add_shell "$work/shell"
  pack "$out/shell.tar" localhost/pause:local,localhost/busybox:test "$work/shell" sleep infinity

  "$top/packaging/rootfs" "$work/baxos" "$BAXOS_BINARY"
  pack "$out/baxos.tar" "localhost/baxos:$version,localhost/baxos:next" "$work/baxos" baxos

  add_shell "$work/redis"
  add_programs "$work/redis" redis-server redis-cli
  pack "$out/redis.tar" localhost/redis:test,docker.io/library/redis:7 "$work/redis" redis-server

  if [[ -d $top/examples/ledger ]]; then
    add_shell "$work/ledger"
    add_python "$work/ledger"
    cp -rL "$top/examples/ledger" "$work/ledger/ledger"
    workdir=/ledger pack "$out/ledger.tar" docker.io/library/baxos-ledger:dev,localhost/baxos-ledger:dev "$work/ledger" python3 ledger.py
  fi
  rm -r "$work"
}
