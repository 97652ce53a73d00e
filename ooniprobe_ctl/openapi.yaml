openapi: 3.1.0
info:
  title: oonid
  description: >
    ooniprobe's HTTP control interface, version 0, with additions. Every reply has the header
    OONI-Protocol-Version. A request from the same machine needs no token, unless another site's
    page made it (403). Any other request without the token is 401.
security: [{}, {token: []}]
paths:
  /:
    get:
      summary: The web page.
      security: []
      responses:
        "200": {description: HTML., content: {text/html: {}}}
  /static/{name}:
    get:
      summary: The page's scripts, style and icon.
      security: []
      parameters: [{name: name, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: The file.}
        default: &error {$ref: "#/components/responses/Error"}
  /version:
    get:
      summary: The protocol versions, and the additions to them.
      responses:
        "200":
          description: What this oonid speaks.
          content:
            application/json:
              schema:
                type: object
                required: [versions, extensions]
                properties:
                  versions: {type: array, items: {type: integer}}
                  extensions: &texts {type: array, items: {type: string}}
                  software_name: &text {type: string}
                  software_version: *text
        default: *error
  /status:
    get:
      summary: The runs under way, where an upload would go, the quota and the resources.
      responses:
        "200": {description: The status., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: *error
  /countries:
    get:
      summary: The countries for which a deck can be generated.
      responses:
        "200":
          description: Codes and English names.
          content:
            application/json:
              schema: {type: array, items: {type: object, required: [code, name], properties: {code: *text, name: *text}}}
        default: *error
  /decks:
    get:
      summary: List the decks.
      responses:
        "200":
          description: Every deck that can be read.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Deck"}}}}
        default: *error
    post:
      summary: Generate the deck for a country, which is detected if it is not given.
      requestBody:
        content:
          application/json:
            schema: {type: object, additionalProperties: false, properties: {country: *text}}
      responses:
        "200":
          description: The new deck, or the same one made earlier.
          content: {application/json: {schema: {type: object, required: [deck_id], properties: {deck_id: *text}}}}
        default: *error
  /decks/{deck_id}:
    parameters: [&deck {name: deck_id, in: path, required: true, schema: {type: string}}]
    get:
      summary: The progress of the deck's current or last run.
      responses:
        "200":
          description: A deck that never ran is stopped at 0%.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Progress"
                required: [current_nettest]
                properties: {current_nettest: &maybe {type: [string, "null"]}}
        default: *error
  /decks/{deck_id}/start:
    parameters: [*deck]
    post:
      summary: Start a deck. It is 503 while another runs, or if the quota is full.
      requestBody:
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Backend", unevaluatedProperties: false}
      responses:
        "200":
          description: It has started.
          content:
            application/json:
              schema:
                type: object
                required: [current_nettest, time_started, result_id]
                properties: {current_nettest: *text, time_started: &time {type: string, format: date-time}, result_id: *text}
        default: *error
  /decks/{deck_id}/stop:
    parameters: [*deck]
    get:
      summary: Stop a deck, and keep what it has measured. It is 400 if the deck is not running.
      responses:
        "204": {description: It has stopped.}
        default: *error
  /tests:
    get:
      summary: List the nettests.
      responses:
        "200":
          description: The built-in ones and the plugins.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Nettest"}}}}
        default: *error
  /tests/{test_id}:
    parameters: [&test {name: test_id, in: path, required: true, schema: {type: string}}]
    get:
      summary: The progress of the nettest's current or last run outside a deck.
      responses:
        "200": &nettest_progress
          description: The progress.
          content: {application/json: {schema: {$ref: "#/components/schemas/NettestProgress"}}}
        default: *error
  /tests/{test_id}/start:
    parameters: [*test]
    post:
      summary: Start a nettest with the arguments that /tests lists. An invalid one is 400, and is named.
      requestBody:
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Backend"
              properties:
                urllist: {type: [array, string], items: *text}
      responses:
        "200": *nettest_progress
        default: *error
  /tests/{test_id}/stop:
    parameters: [*test]
    get:
      summary: Stop a nettest. It is 400 if it is not running.
      responses:
        "204": {description: It has stopped.}
        default: *error
  /results:
    get:
      summary: List the results of the runs that have ended, newest first.
      responses:
        "200":
          description: The results.
          content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Result"}}}}
        default: *error
  /results/{result_id}:
    parameters: [&result {name: result_id, in: path, required: true, schema: {type: string}}]
    get:
      summary: A result, with the verdict on each measurement.
      responses:
        "200":
          description: The result so far, if its run has not ended.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Result"
                required: [verdicts]
                properties: {verdicts: {type: array, items: {$ref: "#/components/schemas/Verdict"}}}
        default: *error
  /results/{result_id}/nettest/{test_id}:
    parameters: [*result, *test]
    get:
      summary: One nettest's measurements.
      responses: &measurements
        "200":
          description: In OONI's data format 0.2.0, streamed.
          content:
            application/json: {schema: {type: array, items: {type: object}}}
            application/x-ndjson: {}
        default: *error
  /results/{result_id}/measurements:
    parameters: [*result]
    get:
      summary: All of a result's measurements.
      responses: *measurements
  /results/{result_id}/measurements/{number}:
    parameters: [*result, {name: number, in: path, required: true, schema: {type: integer, minimum: 0}}]
    get:
      summary: One measurement, with its verdict and the evidence in plain words.
      responses:
        "200":
          description: The texts may quote the network, so show them only as text.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Verdict"
                required: [evidence, measurement]
                properties: {evidence: *texts, measurement: {type: object}}
        default: *error
  /results/{result_id}/delete:
    parameters: [*result]
    get:
      summary: Delete a result, and give up its upload. It is 503 if that fails, or the run has not ended.
      responses:
        "204": {description: It is gone.}
        default: *error
  /resources/update:
    post:
      summary: Download the GeoIP files or the test lists. A failure is 503, and replaces nothing.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              minProperties: 1
              additionalProperties: false
              properties: {update_geoIP: &flag {type: boolean}, update_inputs: *flag}
      responses:
        "204": {description: The new files are in use.}
        default: *error
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  responses:
    Error:
      description: The error_code is the status.
      content:
        application/json:
          schema:
            type: object
            required: [error_code, error_message]
            properties: {error_code: &count {type: integer}, error_message: *text}
  schemas:
    Backend:
      type: object
      properties:
        collector: {type: [boolean, string], default: true, description: "Whether to upload, or the URL to upload to."}
        bouncer: {type: string, description: "An http://, https:// or httpo:// URL."}
    Upload:
      type: object
      required: [collector, public, reason]
      properties:
        collector: *maybe
        public: {type: boolean, description: Whether it is OONI's collector.}
        reason: {type: [string, "null"], description: Why there is no collector.}
    Deck:
      type: object
      required: [id, name, description, nettests]
      properties:
        id: *text
        name: *text
        description: *text
        nettests: *texts
        schedule: {enum: ["@daily", null]}
        upload: {$ref: "#/components/schemas/Upload"}
        warnings: *texts
    Nettest:
      type: object
      required: [id, name, description, type, version, arguments]
      properties:
        id: *text
        name: *text
        description: *text
        type: {enum: [blocking, manipulation]}
        version: *text
        arguments: {type: object, additionalProperties: *text}
    Progress:
      type: object
      required: [status, percentage, results]
      properties:
        status: &status {enum: [stopped, running, complete]}
        percentage: {type: integer, minimum: 0, maximum: 100}
        results: *maybe
    NettestProgress:
      $ref: "#/components/schemas/Progress"
      required: [time_started, current_input, arguments]
      properties:
        time_started: *maybe
        current_input: *maybe
        arguments: {type: array, items: {type: object, maxProperties: 1}}
        result_id: {type: string, description: Only in the reply to a start.}
    Status:
      type: object
      required: [runs, upload, storage, resources]
      properties:
        runs:
          type: array
          items:
            type: object
            properties:
              type: &kind {enum: [deck, nettest]}
              id: *text
              result: *text
              percentage: *count
              measured: *count
              planned: *count
              counts: &counts {type: object, additionalProperties: *count, description: Measurements by verdict.}
              current_nettest: *text
              current_input: *maybe
              findings:
                description: The last five measurements that are blocked or an anomaly.
                type: array
                items: {$ref: "#/components/schemas/Finding"}
        upload: {$ref: "#/components/schemas/Upload"}
        storage: {type: object, properties: {used: *count, quota: *count}}
        resources: {type: object, properties: {lists: *flag, geoip: *flag}}
    Result:
      type: object
      required: [id, type, nettests, time_started, time_finished, collector, collector-address, submitted]
      properties:
        id: *text
        type: *kind
        deck: *text
        deck_id: *text
        test_id: *text
        nettests: *texts
        time_started: *time
        time_finished: *maybe
        collector: {type: boolean, description: Whether the run has a collector that it may upload to.}
        collector-address: *maybe
        submitted: *flag
        not_submitted_reason: *maybe
        status: *status
        measured: *count
        planned: *count
        counts: *counts
        probe_cc: *text
        probe_asn: *text
        warnings: *texts
        size: *count
    Verdict:
      $ref: "#/components/schemas/Finding"
      required: [number]
      properties: {number: *count}
    Finding:
      type: object
      required: [nettest, input, verdict, summary]
      properties:
        nettest: *text
        input: *maybe
        verdict: {enum: [ok, blocked, anomaly, down, unknown, skipped]}
        summary: *text
