#!/usr/bin/env bash
# Builds the image, runs its command, and asks it for a decision. `make test-image` calls it.
# Without a Docker engine it uses buildah, as root, on a stand-in for the base image that debootstrap makes.
set -euo pipefail
cd "$(dirname "$0")/../.."
name=thinkwatt-image-test key=a-key-for-this-test
port=$(python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
settings=(--env "THINKWATT_PORT=$port" --env "THINKWATT_KEYS_GATEWAY=$key")

if docker info >/dev/null 2>&1; then
  trap 'docker rm --force --volumes "$name" >/dev/null' EXIT
  docker build --tag "$name" .
  docker run --detach --name "$name" --publish "127.0.0.1:$port:$port" "${settings[@]}" "$name"
  inside() { docker exec "$name" "$@"; }
elif ((EUID == 0)) && command -v buildah debootstrap >/dev/null; then
  scratch=$(mktemp -d)
  trap 'pkill -f -- "bin/thinkwatt serve --port $port" || true; wait; rm -rf "$scratch"' EXIT
  chmod 755 "$scratch"
  build() { buildah --root "$scratch/storage" --runroot "$scratch/run" --storage-driver vfs "$@"; }
  export BUILDAH_ISOLATION=chroot
  debootstrap --variant=minbase --include=python3-venv,python-is-python3,ca-certificates bookworm "$scratch/base" >/dev/null
  # pip in the build trusts what this machine trusts.
  cp /etc/ssl/certs/ca-certificates.crt "$scratch/base/etc/ssl/certs/"
  base=$(build from scratch)
  build add --quiet "$base" "$scratch/base" / >/dev/null
  build config --env PATH=/usr/sbin:/usr/bin --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$base"
  build commit --quiet --rm "$base" stand-in >/dev/null
  build build --pull-never --format docker --build-arg BASE=localhost/stand-in --tag "$name" .
  container=$(build from --pull-never "$name")
  # buildah shares the machine's network and makes no volumes, so the test gives it loopback and a folder.
  install -d -o 10001 -g 10001 "$scratch/state"
  inside() { build run "${settings[@]}" --env THINKWATT_HOST=127.0.0.1 --volume "$scratch/state:/var/lib/thinkwatt" "$container" -- "$@"; }
  inside thinkwatt serve --port "$port" &
else
  echo "this needs a Docker engine, or else root with buildah and debootstrap" >&2
  exit 2
fi

ask() { curl --silent --show-error --fail --noproxy '*' "$@"; }
ask --retry 90 --retry-delay 1 --retry-all-errors "http://127.0.0.1:$port/readyz" >/dev/null 2>&1
ask "http://127.0.0.1:$port/v1/dispatch" --header "Authorization: Bearer $key" \
  --data '{"theta": {"ease": 1.9, "skills": 50}, "deadline_s": 60, "tolerance": 0.1}' | grep -q '"model":"paper-1b"'
ask "http://127.0.0.1:$port/" | grep -q '<title>'
test "$(inside id -u)" = 10001
inside test -s /var/lib/thinkwatt/state.sqlite3
echo "The image builds, serves as user 10001, and keeps its state."
