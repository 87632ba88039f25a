#!/usr/bin/env bash
# Builds the image with Docker or else buildah, runs it, and prices through it.
set -euo pipefail
cd "$(dirname "$0")/.."

image=mcpricer-check
port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
scratch=$(mktemp -d)

with_docker() {
  trap 'docker rm --force --volumes "$image" >/dev/null 2>&1; rm -rf "$scratch"' EXIT
  docker build --file docker/Dockerfile --tag "$image" .
  docker run --detach --name "$image" --read-only --init --publish "127.0.0.1:$port:8000" "$image" >/dev/null
  inside() { docker exec "$image" "$@"; }
  service_log() { docker logs "$image"; }
}

# Where no registry can be reached: Debian 12 with its own Python 3.11, under the name of the real base.
stand_in_for() {
  echo "$1 cannot be pulled, so a base made by debootstrap stands in for it."
  debootstrap --variant=minbase --include=python3-venv,python-is-python3,ca-certificates bookworm "$scratch/base" >/dev/null
  local container
  container=$(buildah from scratch)
  buildah add --quiet "$container" "$scratch/base" /
  buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" "$1" >/dev/null
}

with_buildah() {
  # These need no daemon and no kernel feature, and leave nothing behind.
  export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker
  buildah() { command buildah --root "$scratch/store" --runroot "$scratch/run" --storage-driver vfs "$@"; }
  trap stop_buildah EXIT
  local base mounts=()
  base=docker.io/library/$(awk '/^FROM/ {print $2; exit}' docker/Dockerfile)
  buildah pull --quiet "$base" >/dev/null 2>&1 || stand_in_for "$base"
  # The build installs from the package index that this machine uses.
  for file in /etc/pip.conf /etc/ssl/certs/ca-certificates.crt; do
    [ ! -f "$file" ] || mounts+=(--volume "$file:$file:ro")
  done
  buildah build --pull-never "${mounts[@]}" --ignorefile docker/Dockerfile.dockerignore --file docker/Dockerfile --tag "$image" .
  container=$(buildah from --pull-never "$image")
  inside() { buildah run --env MCPRICER_HOST=127.0.0.1 --env "MCPRICER_PORT=$port" "$container" -- "$@"; }
  service_log() { cat "$scratch/log"; }
  # shellcheck disable=SC2016
  inside sh -c 'echo $$ >pid && exec mcpricer serve' >"$scratch/log" 2>&1 &
}

stop_buildah() {
  # shellcheck disable=SC2016
  [ -z "$(jobs -pr)" ] || inside sh -c 'kill "$(cat pid)"' || true
  wait
  rm -rf "$scratch"
}

if docker info >/dev/null 2>&1; then
  with_docker
elif command -v buildah >/dev/null; then
  with_buildah
else
  echo "Neither a running Docker nor buildah was found. Install one: apt-get install buildah debootstrap" >&2
  exit 1
fi

python3 docker/check.py "http://127.0.0.1:$port" || { service_log; exit 1; }
[ "$(inside id -u)" = 10001 ]
inside python -c "$(sed -n 's/^ *CMD \["python", "-c", "\(.*\)"\]$/\1/p' docker/Dockerfile)"
echo "The image runs as user 10001, and its health check passes."
