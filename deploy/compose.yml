name: streamfit
services:
  streamfit:
    build: &build {context: .., dockerfile: deploy/Dockerfile}
    environment:
      STREAMFIT_KAFKA__BOOTSTRAP: kafka:9092
      STREAMFIT_SERVICE_RATE: "300"
      STREAMFIT_WAIT_TARGET: 50ms
    ports: ["127.0.0.1:7070:7070", "127.0.0.1:7070:7070/udp", "127.0.0.1:7071:7071"]
    volumes: ["state:/data"]
    depends_on: [kafka]
    restart: unless-stopped
  feed:
    build: *build
    entrypoint: [sh, -c]
    command:
      - >-
        streamfit simulate /demo-model.json --events 1000000 --stream demo > /tmp/demo.txt &&
        streamfit send /tmp/demo.txt --speed 1 --to kafka://kafka:9092/streamfit.events
    volumes: ["./demo-model.json:/demo-model.json:ro"]
    depends_on: [streamfit]
    restart: on-failure
  kafka:
    image: apache/kafka:4.0.0
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]
  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    ports: ["127.0.0.1:3000:3000"]
    volumes: ["./grafana/provisioning:/etc/grafana/provisioning:ro", "./grafana/dashboards:/etc/grafana/dashboards:ro"]
volumes:
  state:
