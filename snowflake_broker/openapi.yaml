openapi: 3.1.0
info:
  title: Snowflake broker
  description: >-
    Matches censored Tor users with volunteer WebRTC proxies. Keys in requests match in any letter case,
    and the request's Content-Type is ignored. A status other than 200 comes with one line of text.
  version: "0"
paths:
  /client:
    post:
      summary: As a client, trade an offer for a proxy's answer
      description: The start of the body decides the form of the reply.
      parameters:
        - name: Snowflake-NAT-Type
          in: header
          description: The client's NAT type, in the two older forms.
          schema: {$ref: "#/components/schemas/Nat"}
      requestBody:
        required: true
        content:
          text/plain:
            schema:
              description: Today's form, which is the line 1.0 and then a ClientRequest in JSON.
              type: string
              pattern: "^1\\.0\\r?\\n"
          application/json:
            schema: {$ref: "#/components/schemas/Description"}
          application/sdp:
            schema: {type: string, pattern: "^v="}
      responses:
        "200":
          description: In today's form, an answer or an error. In the older forms, the answer.
          content:
            application/json:
              schema:
                oneOf:
                  - $ref: "#/components/schemas/ClientReply"
                  - $ref: "#/components/schemas/Description"
            application/sdp:
              schema: {type: string}
        "400": {$ref: "#/components/responses/Malformed"}
        "413": {$ref: "#/components/responses/TooLarge"}
        "503": {description: "In the older forms, no waiting proxy suits this client."}
        "504": {description: "In the older forms, no proxy answered in time."}
    options: &preflight
      summary: A CORS preflight
      responses:
        "200": {description: Every reply allows any origin.}
  /amp/client/{message}:
    parameters:
      - name: message
        in: path
        required: true
        description: 0, any padding, a slash, and today's form of request in unpadded URL-safe base64.
        schema: {type: string}
    get:
      summary: The same request, through an AMP cache
      responses:
        "200":
          description: An AMP page, whose pre elements hold 0 and then the base64 of a ClientReply.
          content:
            text/html:
              schema: {type: string}
    options: *preflight
  /proxy:
    post:
      summary: As a proxy, wait for a client's offer
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [Sid, Version]
              properties:
                Sid: {$ref: "#/components/schemas/Sid"}
                Version: {$ref: "#/components/schemas/Version"}
                Type:
                  description: standalone, webext, badge, mobile, iptproxy or bloco. Any other is unknown.
                  type: string
                NAT: {$ref: "#/components/schemas/Nat"}
                Clients: {type: integer, description: The proxy's load. The least loaded is matched first.}
                AcceptedRelayPattern:
                  description: A suffix of the hosts that the proxy relays to or, after ^, the one host.
                  type: string
                  maxLength: 256
      responses:
        "200":
          description: The end of the poll.
          content:
            application/json:
              schema:
                type: object
                required: [Status]
                additionalProperties: false
                properties:
                  Status: {enum: [client match, no match, incorrect relay pattern, polled too soon]}
                  Offer: {$ref: "#/components/schemas/EncodedDescription"}
                  NAT: {$ref: "#/components/schemas/Nat"}
                  RelayURL: {type: string}
                  NextPoll: {type: integer, description: "With pacing, the milliseconds to wait."}
                  type: {type: string, description: "The offer's, for a poll of version 1.0 or 1.1."}
                  sdp: {type: string, description: "The offer's, for a poll of version 1.0 or 1.1."}
        "400": {$ref: "#/components/responses/Malformed"}
        "413": {$ref: "#/components/responses/TooLarge"}
    options: *preflight
  /answer:
    post:
      summary: As a proxy, answer the offer that a poll brought
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [Sid, Version, Answer]
              properties:
                Sid: {$ref: "#/components/schemas/Sid"}
                Version: {$ref: "#/components/schemas/Version"}
                Answer:
                  oneOf:
                    - $ref: "#/components/schemas/EncodedDescription"
                    - $ref: "#/components/schemas/Description"
      responses:
        "200":
          description: Whether the answer reached the client.
          content:
            application/json:
              schema:
                type: object
                required: [Status]
                additionalProperties: false
                properties:
                  Status: {enum: [success, client gone]}
        "400": {$ref: "#/components/responses/Malformed"}
        "413": {$ref: "#/components/responses/TooLarge"}
    options: *preflight
  /metrics:
    get:
      summary: The last finished interval's statistics or, until there is one, the interval so far
      responses:
        "200": {$ref: "#/components/responses/Text"}
    options: *preflight
  /debug:
    get:
      summary: The waiting proxies, counted by type and by NAT
      responses:
        "200": {$ref: "#/components/responses/Text"}
    options: *preflight
  /robots.txt:
    get:
      summary: Disallows everything
      responses:
        "200": {$ref: "#/components/responses/Text"}
components:
  responses:
    Malformed: {description: The request is malformed. The body names the cause.}
    TooLarge: {description: "The body is larger than 100,000 bytes."}
    Text:
      description: Lines of text.
      content:
        text/plain:
          schema: {type: string}
  schemas:
    Nat: {enum: [open, moderate, strict, unrestricted, restricted, unknown], default: unknown}
    Sid: {type: string, minLength: 1, maxLength: 256, description: An unguessable id that the proxy makes up.}
    Version: {type: [string, number], description: Any with the major version 1., examples: ["1.3"]}
    Description:
      description: A WebRTC session description.
      type: object
      required: [type, sdp]
      properties:
        type: {type: string}
        sdp: {type: string}
    EncodedDescription:
      type: string
      contentMediaType: application/json
      contentSchema: {$ref: "#/components/schemas/Description"}
    ClientRequest:
      type: object
      required: [offer]
      properties:
        offer: {$ref: "#/components/schemas/EncodedDescription"}
        nat: {$ref: "#/components/schemas/Nat"}
        fingerprint: {type: string, default: 2B280B23E1107BB62ABFC40DDCC8824814F80A72}
    ClientReply:
      type: object
      minProperties: 1
      maxProperties: 1
      additionalProperties: false
      properties:
        answer: {$ref: "#/components/schemas/EncodedDescription"}
        error: {type: string}
