# Both programs in one image, which runs a single node by default. See docs/operating/containers.md.
ARG RUST_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
WORKDIR /source
ENV CARGO_PROFILE_RELEASE_STRIP=true

# The dependencies are built first, under empty programs, so that this layer is reused until a manifest changes.
COPY Cargo.toml Cargo.lock ./
COPY killrweather/Cargo.toml killrweather/
COPY killrweather-fog/Cargo.toml killrweather-fog/
RUN for crate in killrweather killrweather-fog; do mkdir $crate/src && echo 'fn main() {}' >$crate/src/main.rs; done \
 && cargo build --release --locked --workspace

COPY killrweather killrweather
COPY killrweather-fog killrweather-fog
# Cargo compares modification times, and the real sources may be older than the empty programs.
RUN touch killrweather/src/main.rs killrweather-fog/src/main.rs \
 && cargo build --release --locked --workspace \
 && mkdir /data

FROM ${RUNTIME_IMAGE}
# For TLS to a database or a broker.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/killrweather /source/target/release/killrweather-fog /usr/local/bin/
# A new volume takes its owner from this folder.
COPY --from=build --chown=10001:10001 /data /data
USER 10001:10001
VOLUME /data

ENV KILLRWEATHER_PORTS=7345 KILLRWEATHER_BIND=0.0.0.0 KILLRWEATHER_ADVERTISE=auto KILLRWEATHER_STORE=/data
EXPOSE 17345
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["killrweather", "health"]
ENTRYPOINT ["killrweather"]
