#!/usr/bin/env bash
# Makes a stand-in for one of the public base images, for a machine that cannot pull them, and prints its name.
# It needs Debian, root and debootstrap. Docker's cache makes a second run quick.
#
#   stand-in.sh debian           a minimal system of this machine's Debian release
#   stand-in.sh postgres         that, with Debian's PostgreSQL and the official image's variables
#   stand-in.sh rust             that, with gcc, this machine's Rust toolchain and the crates that it has fetched
#   stand-in.sh prebuilt DIR     like rust, but its `cargo` only copies the two programs from DIR
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
kind=${1:-}
debian=killrweather-stand-in:debian
image=killrweather-stand-in:$kind
context=$(mktemp -d)
trap 'rm -rf --one-file-system "$context"' EXIT

make_debian() {
  docker image inspect "$debian" >/dev/null 2>&1 && return
  # shellcheck source=/dev/null
  debootstrap --variant=minbase "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$context/root" >/dev/null
  rm -rf "$context"/root/{var/cache/apt/archives/*.deb,var/lib/apt/lists/*,usr/share/{doc,info,locale,man}/*}
  tar -C "$context/root" -c . | docker import - "$debian" >/dev/null
  rm -rf --one-file-system "$context/root"
}

# Builds $image on the Debian stand-in, from the Dockerfile lines on standard input.
build() {
  make_debian
  { echo "FROM $debian" && cat; } >"$context/Dockerfile"
  docker build --quiet --force-rm --network host --tag "$image" "$context" >/dev/null
}

apt_install="apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends"

case $kind in
  debian)
    make_debian
    ;;
  postgres)
    cp "$here/postgres-entrypoint.sh" "$context"
    build <<DOCKERFILE
RUN $apt_install postgresql && ln -s /usr/lib/postgresql/*/bin/* /usr/local/bin/
COPY postgres-entrypoint.sh /usr/local/bin/docker-entrypoint.sh
ENV PGDATA=/var/lib/postgresql/data
STOPSIGNAL SIGINT
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["postgres"]
DOCKERFILE
    ;;
  rust)
    cargo fetch --quiet --locked --manifest-path "$here/../../Cargo.toml"
    mkdir "$context"/{rust,registry}
    cp -r "$(rustc --print sysroot)"/{bin,lib} "$context/rust"
    cp -r "${CARGO_HOME:-$HOME/.cargo}"/registry/{cache,index} "$context/registry"
    build <<DOCKERFILE
RUN $apt_install ca-certificates gcc libc6-dev make
COPY rust /usr/local
COPY registry /usr/local/cargo/registry
ENV CARGO_HOME=/usr/local/cargo CARGO_NET_OFFLINE=true
DOCKERFILE
    ;;
  prebuilt)
    mkdir "$context/programs"
    for program in killrweather killrweather-fog; do
      strip -o "$context/programs/$program" "${2:?give the folder that holds both programs}/$program"
    done
    cp /etc/ssl/certs/ca-certificates.crt "$context"
    printf '#!/bin/sh\nmkdir -p target && ln -sfn /programs target/release\n' >"$context/cargo"
    chmod +x "$context/cargo"
    build <<DOCKERFILE
COPY ca-certificates.crt /etc/ssl/certs/
COPY cargo /usr/local/bin/
COPY programs /programs
DOCKERFILE
    ;;
  *)
    echo "usage: $0 debian | postgres | rust | prebuilt DIR" >&2
    exit 2
    ;;
esac
echo "$image"
