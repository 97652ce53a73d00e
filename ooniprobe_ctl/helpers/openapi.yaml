openapi: 3.1.0
info:
  title: ooni-helpers
  description: >
    OONI's bouncer, collector and web_connectivity control. A POST with an Origin header is 403,
    since a web page may have made it. The TCP echo, JSON headers and DNS helpers have ports of
    their own, which the bouncer lists.
paths:
  /:
    post:
      summary: Measure a URL from here, as web_connectivity's control.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [http_request]
              properties:
                http_request: &text {type: string}
                http_request_headers:
                  type: [object, "null"]
                  additionalProperties: &texts {type: array, items: *text}
                tcp_connect: {type: [array, "null"], items: {type: string, description: "IP:PORT"}}
      responses:
        "200":
          description: What the control saw. A step that failed is not an error.
          content: {application/json: {schema: {$ref: "#/components/schemas/Control"}}}
        default: &error {$ref: "#/components/responses/Error"}
  /api/v1/test-helpers:
    get:
      summary: Where each test helper is.
      responses:
        "200":
          description: The addresses, by the helper's name.
          content: {application/json: {schema: &helpers {$ref: "#/components/schemas/Helpers"}}}
        default: *error
  /api/v1/check-in:
    post:
      summary: The helpers, a list of URLs and an open report, in one call.
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                probe_asn: &asn {type: string, pattern: "^AS[0-9]{1,10}$"}
                probe_cc: &country {type: string, pattern: "^[A-Za-z]{2}$"}
                web_connectivity:
                  type: [object, "null"]
                  properties: {category_codes: {type: [array, "null"], items: *text}}
      responses:
        "200":
          description: What the probe needs for a run of web_connectivity.
          content:
            application/json:
              schema:
                type: object
                required: [conf, tests]
                properties:
                  conf: {type: object, required: [test_helpers], properties: {test_helpers: *helpers}}
                  tests:
                    type: object
                    required: [web_connectivity]
                    properties:
                      web_connectivity:
                        type: object
                        required: [report_id, urls]
                        properties:
                          report_id: *text
                          urls:
                            type: array
                            items:
                              type: object
                              required: [url, category_code, country_code]
                              additionalProperties: *text
        default: *error
  /report:
    post:
      summary: Open a report.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [probe_asn, probe_cc, software_name, software_version, test_name, test_version]
              properties:
                format: &json {const: json}
                probe_asn: *asn
                probe_cc: *country
                software_name: &name {type: string, pattern: "^[0-9A-Za-z_.+-]{1,64}$"}
                software_version: *name
                test_name: *name
                test_version: *name
      responses:
        "200":
          description: The report's id, which is all that is needed to write to it.
          content:
            application/json:
              schema:
                type: object
                required: [report_id, supported_formats]
                properties: {report_id: *text, supported_formats: *texts, backend_version: *text}
        default: *error
  /report/{report_id}:
    parameters: &report [{name: report_id, in: path, required: true, schema: *text}]
    post:
      summary: Add a measurement, whose own report_id must be this one.
      requestBody: &submission {$ref: "#/components/requestBodies/Submission"}
      responses:
        "200": &stored {$ref: "#/components/responses/Stored"}
        default: *error
  /report/{report_id}/close:
    parameters: *report
    post:
      summary: Close a report.
      responses:
        "200":
          description: It takes no more measurements.
          content:
            application/json:
              schema: {type: object, required: [status], properties: {status: {const: success}}}
        default: *error
  /api/v1/submit_measurement:
    post:
      summary: Store a measurement, with no report.
      requestBody: *submission
      responses:
        "200": *stored
        default: *error
components:
  requestBodies:
    Submission:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [content]
            properties:
              format: *json
              content:
                description: The measurement, as an object or as a string of JSON.
                type: [object, string]
                required: [test_name, test_keys]
  responses:
    Stored:
      description: The measurement is on disk. One that is sent twice is stored once.
      content:
        application/json:
          schema: {type: object, required: [measurement_uid], properties: {measurement_uid: *text}}
    Error:
      description: >
        400 for a malformed body, 403 for a web page's request, 404 for an unknown or closed report,
        413 for a body over the limit, and 503 when the control is busy or the collector is full.
      content:
        application/json:
          schema: {type: object, required: [error], properties: {error: *text}}
  schemas:
    Helpers:
      type: object
      additionalProperties:
        type: array
        items:
          type: object
          required: [address, type]
          properties: {address: *text, type: {enum: [https, onion, legacy]}}
    Step:
      type: object
      required: [status, failure]
      properties:
        status: {type: boolean}
        failure: &failure {type: [string, "null"]}
        server_name: *text
    Control:
      type: object
      required: [dns, tcp_connect, tls_handshake, http_request, ip_info]
      properties:
        dns: {type: object, required: [failure, addrs], properties: {failure: *failure, addrs: *texts}}
        tcp_connect: &steps {type: object, additionalProperties: {$ref: "#/components/schemas/Step"}}
        tls_handshake: *steps
        http_request:
          type: object
          required: [failure, status_code, body_length, title, headers]
          properties:
            failure: *failure
            status_code: &integer {type: integer}
            body_length: *integer
            title: *text
            headers: {type: object, additionalProperties: *text}
        ip_info:
          type: object
          additionalProperties:
            type: object
            properties:
              asn: *integer
              flags:
                type: integer
                description: The sum of 1 (from the probe), 2 (from the control), 4 (private) and 8 (valid certificate).
