# From the repository's root: docker build -f deploy/docker/Dockerfile -t kiloslot .
FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends protobuf-compiler libprotobuf-dev
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN useradd --system --uid 999 --user-group kiloslot && install -d -o kiloslot -g kiloslot /data
COPY --from=build /src/target/release/kiloslot /usr/local/bin/
USER 999
WORKDIR /data
VOLUME /data
EXPOSE 19000 18080
ENTRYPOINT ["kiloslot"]
# A whole cluster in one container. Set KILOSLOT_DASHBOARD_PASSWORD and KILOSLOT_REQUIREPASS.
CMD ["up", "--dir", "/data", "--host", "0.0.0.0", "--dashboard-host", "0.0.0.0"]
