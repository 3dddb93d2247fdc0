# From the top of the repository: docker build -f deploy/Dockerfile -t tollgate .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
ARG TARGETOS TARGETARCH VERSION
WORKDIR /src
RUN --mount=type=bind,target=/src \
    --mount=type=cache,target=/go/pkg/mod \
    --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/tollgate ./cmd/tollgate
RUN mkdir /out/data

FROM gcr.io/distroless/static-debian13:nonroot
COPY --from=build /out/tollgate /usr/bin/tollgate
# A new volume takes its owner from this directory.
COPY --from=build --chown=65532:65532 /out/data /var/lib/tollgate
USER 65532:65532
ENV TOLLGATE_CONFIG=/etc/tollgate/tollgate.yaml
ENV TOLLGATE_DATA_DIR=/var/lib/tollgate
# Probes and Prometheus come from outside the container. Publish this port on loopback at most.
ENV TOLLGATE_ADMIN_LISTEN=:8081
VOLUME /var/lib/tollgate
EXPOSE 8080 8081
ENTRYPOINT ["/usr/bin/tollgate"]
CMD ["serve"]
