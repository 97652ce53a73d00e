/healthz:
  get:
    summary: Whether the daemon is serving
    responses:
      "200":
        description: The status is ok, or degraded while a part such as a shared store is away.
        content:
          application/json:
            schema:
              type: object
              required: [status]
              properties:
                status: {type: string}
/prometheus:
  get:
    summary: Metrics in Prometheus's text format
    responses:
      "200":
        description: The metrics.
        content:
          text/plain:
            schema: {type: string}
/openapi.json:
  get:
    summary: This document
    responses:
      "200":
        description: An OpenAPI 3 document.
        content:
          application/json:
            schema: {type: object}
