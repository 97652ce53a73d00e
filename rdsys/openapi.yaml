openapi: 3.1.0
info:
  title: rdsys backend
  description: >-
    Tor bridges and download links, by pool. These are the usual paths, which the config may move.
    The specification sends a JSON body with GET. Errors are one line of text.
  version: "0"
paths:
  /resources:
    get:
      summary: Everything in one pool
      security: [{distributor: []}]
      parameters: [{$ref: "#/components/parameters/Token"}]
      requestBody: {$ref: "#/components/requestBodies/ResourceRequest"}
      responses:
        "200":
          description: A list in the documented dialect, and an object in the deployed one.
          headers:
            Rdsys-Dialect: {$ref: "#/components/headers/Dialect"}
          content:
            application/json:
              schema:
                oneOf:
                  - {$ref: "#/components/schemas/Resources"}
                  - type: object
                    required: [working, not_working]
                    properties:
                      working: {$ref: "#/components/schemas/Resources"}
                      not_working: {$ref: "#/components/schemas/Resources"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {description: The token may not read this pool.}
        "503": {$ref: "#/components/responses/Unavailable"}
    post:
      summary: Add or renew resources, all or none of them
      security: [{distributor: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Resources"}
      responses:
        "200": {$ref: "#/components/responses/Stored"}
        "400": {description: "A resource is malformed, of an unknown type, or at a private address."}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {description: "The token may not post this type, or into this pool."}
        "409": {description: "The bridge is the authority's, or another distributor's."}
        "413": {description: The body is over 8 MiB.}
        "429": {description: The token or the bridge has too many live posts.}
        "503": {$ref: "#/components/responses/Unavailable"}
  /resource-stream:
    get:
      summary: Everything in one pool, and then each change to it
      security: [{distributor: []}]
      parameters:
        - $ref: "#/components/parameters/Token"
        - name: Rdsys-Heartbeat
          in: header
          description: With any value, asks for a newline every 20 seconds between diffs.
          schema: {type: string}
      requestBody: {$ref: "#/components/requestBodies/ResourceRequest"}
      responses:
        "200":
          description: Diffs without end, each followed by a carriage return. The first is whole.
          headers:
            Rdsys-Dialect: {$ref: "#/components/headers/Dialect"}
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Diff"}
        "400": {$ref: "#/components/responses/BadRequest"}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {description: The token may not read this pool.}
        "503": {$ref: "#/components/responses/Unavailable"}
  /targets:
    get:
      summary: The bridge lines that this probe should measure
      security: [{probe: []}]
      parameters:
        - {name: country, in: query, required: true, schema: {$ref: "#/components/schemas/Country"}}
      responses:
        "200":
          description: The probe's share, which is secret.
          content:
            application/json:
              schema:
                type: object
                required: [bridge_lines]
                properties:
                  bridge_lines: {type: array, items: {type: string}}
        "400": {description: The country is missing or malformed.}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "503": {$ref: "#/components/responses/Unavailable"}
    post:
      summary: Report on lines of this probe's share, all or none of them
      security: [{probe: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: array
              items:
                type: object
                required: [bridge_line, country, reachable, control_reachable]
                properties:
                  bridge_line: {type: string}
                  country: {$ref: "#/components/schemas/Country"}
                  reachable: {type: boolean}
                  control_reachable: {type: boolean, description: Whether an ordinary host could be reached.}
      responses:
        "200": {$ref: "#/components/responses/Stored"}
        "400": {description: A report is malformed.}
        "401": {$ref: "#/components/responses/Unauthorized"}
        "403": {description: A line is not in this probe's share.}
        "413": {description: The body is over 512 KiB.}
        "503": {$ref: "#/components/responses/Unavailable"}
  /status:
    get:
      summary: One bridge's state, for its operator
      parameters:
        - name: id
          in: query
          required: true
          description: The fingerprint, or the SHA-1 of its 20 bytes.
          schema: {$ref: "#/components/schemas/Fingerprint"}
      responses:
        "200":
          description: Each transport's state, last test and blocks. It holds no address.
          content:
            text/plain:
              schema: {type: string}
        "400": {description: The id is missing or malformed.}
        "404": {description: No bridge has this id.}
        "503": {$ref: "#/components/responses/Unavailable"}
  /rdsys-backend-metrics:
    get:
      summary: The same as /prometheus, where the Go backend has it
      responses:
        "200":
          description: The metrics.
          content:
            text/plain:
              schema: {type: string}
components:
  securitySchemes:
    distributor: {type: http, scheme: bearer, description: One of backend.api_tokens.}
    probe: {type: http, scheme: bearer, description: One of backend.probe_tokens.}
  parameters:
    Token:
      name: Token
      in: header
      description: With any value, chooses the deployed dialect, unless backend.dialects says otherwise.
      schema: {type: string}
  headers:
    Dialect:
      schema: {enum: [documented, deployed]}
  requestBodies:
    ResourceRequest:
      required: true
      content:
        application/json:
          schema:
            type: object
            required: [request_origin]
            properties:
              request_origin: {type: string, description: The pool.}
              resource_types: {type: array, items: {type: string}, description: Unknown types are ignored.}
              resouce_types: {type: array, items: {type: string}, description: The specification's spelling.}
  responses:
    Stored:
      description: It is on disk.
      content:
        application/json:
          schema: {type: object, maxProperties: 0}
    BadRequest: {description: "The body is malformed, or the origin is unknown."}
    Unauthorized: {description: The token is missing or wrong.}
    Unavailable: {description: "The first load has not ended, or the database cannot be written."}
  schemas:
    Country: {type: string, pattern: "^[A-Za-z]{2}$"}
    Fingerprint: {type: string, pattern: "^[0-9A-Fa-f]{40}$"}
    Port: {type: integer, minimum: 1, maximum: 65535}
    Diff:
      type: object
      required: [new, changed, gone, full_update]
      properties:
        new: {$ref: "#/components/schemas/ResourcesByType"}
        changed: {$ref: "#/components/schemas/ResourcesByType"}
        gone: {$ref: "#/components/schemas/ResourcesByType"}
        full_update:
          type: boolean
          description: Always true in the documented dialect. In the deployed one, true on the first diff only.
    ResourcesByType:
      type: [object, "null"]
      additionalProperties: {$ref: "#/components/schemas/Resources"}
    Resources:
      type: array
      items:
        oneOf: [{$ref: "#/components/schemas/Bridge"}, {$ref: "#/components/schemas/Link"}]
    Common:
      type: object
      required: [type]
      properties:
        type: {type: string}
        blocked_in: {type: [object, "null"], additionalProperties: {type: boolean}}
        location:
          description: Only in the documented dialect.
          type: [object, "null"]
          properties: {countrycode: {type: string}, asn: {type: integer}}
        Location:
          description: The same. The deployed dialect spells its keys CountryCode and ASN.
          type: [object, "null"]
        test_result:
          description: Only in the deployed dialect. The year 1 means never.
          type: object
          properties: {last_passed: {type: string, format: date-time}}
    Bridge:
      allOf: [{$ref: "#/components/schemas/Common"}]
      required: [address, port, fingerprint]
      properties:
        protocol: {type: string}
        address: {type: string}
        port: {$ref: "#/components/schemas/Port"}
        fingerprint: {$ref: "#/components/schemas/Fingerprint"}
        or-addresses:
          description: Null for a transport. The deployed dialect has objects, with the main address last.
          type: [array, "null"]
          items:
            oneOf:
              - {type: string, description: "ADDRESS:PORT"}
              - type: object
                required: [address, port]
                properties:
                  ip-version: {enum: [4, 6]}
                  address: {type: string}
                  port: {$ref: "#/components/schemas/Port"}
        distribution: {type: string, description: "The pool that its operator asked for, or empty for any."}
        flags:
          type: object
          properties:
            fast: {type: boolean}
            stable: {type: boolean}
            running: {type: boolean}
            valid: {type: boolean}
        params: {type: object, additionalProperties: {type: string}}
    Link:
      allOf: [{$ref: "#/components/schemas/Common"}]
      required: [link]
      properties:
        type: {const: tblink}
        platform: {type: string}
        version:
          type: object
          properties: {major: {type: integer}, minor: {type: integer}, patch: {type: integer}}
        provider: {type: string}
        file_name: {type: string}
        link: {type: string, minLength: 1}
        sig_link: {type: string}
        custom_oid: {type: [integer, "null"], description: Links with the same number replace each other.}
        custom_expiry: {type: [integer, "null"], description: "How long it lasts, in nanoseconds."}
