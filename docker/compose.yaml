# One container:  docker compose -f docker/compose.yaml up
# A cluster:      POSTGRES_PASSWORD=... docker compose -f docker/compose.yaml --profile cluster up replica
name: mcpricer

x-image: &image
  build: {context: .., dockerfile: docker/Dockerfile}
  read_only: true
  init: true
  restart: unless-stopped
  stop_grace_period: 30s

x-dask: &dask
  <<: *image
  profiles: [cluster]
  # The scheduler runs any code that it is sent, so it is only on the internal network.
  networks: [private]
  healthcheck: {disable: true}

services:
  mcpricer:
    <<: *image
    ports: ["127.0.0.1:8000:8000"]
    environment: [MCPRICER_API_KEYS]
    volumes: ["jobs:/data"]

  replica:
    <<: *image
    profiles: [cluster]
    deploy: {replicas: 2}
    ports: ["127.0.0.1:8001-8002:8000"]
    networks: [default, private]
    environment:
      MCPRICER_API_KEYS:
      MCPRICER_DATABASE_URL: postgresql://mcpricer@postgres/mcpricer
      PGPASSWORD: ${POSTGRES_PASSWORD:-}
      MCPRICER_DASK_SCHEDULER: tcp://scheduler:8786
    depends_on: [postgres, scheduler, worker]

  postgres:
    image: postgres:17
    profiles: [cluster]
    restart: unless-stopped
    networks: [private]
    environment:
      POSTGRES_USER: mcpricer
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-}
    volumes: ["database:/var/lib/postgresql/data"]

  scheduler:
    <<: *dask
    command: dask scheduler --no-dashboard

  worker:
    <<: *dask
    deploy: {replicas: 2}
    command: dask worker tcp://scheduler:8786 --nthreads 1 --no-dashboard

networks:
  private: {internal: true}

volumes:
  jobs:
  database:
