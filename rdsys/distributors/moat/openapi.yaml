openapi: 3.1.0
info:
  title: rdsys moat
  version: "0"
  description: >-
    Tor Browser's circumvention settings API. Every reply under /moat/ and /meek/moat/ has the
    status 200, and a refusal is a Problems object. A request's body is JSON whatever its content type.
paths:
  /moat/circumvention/settings: &settings
    parameters: &shim
      - name: shim-token
        in: header
        description: If the server has shim tokens, a request without one gets dummy bridges.
        schema: {type: string}
    get: &ask_settings
      summary: What to try in a country
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                country:
                  type: [string, "null"]
                  description: Two letters. If it is absent, empty or null, the request's address decides.
                transports: {$ref: "#/components/schemas/Transports"}
      responses:
        "200":
          description: >-
            The settings and the country. Or code 400 for a bad body, 404 if no listed transport
            serves there, or 406 if the address gives no country.
          content: &advice
            application/json:
              schema:
                oneOf:
                  - $ref: "#/components/schemas/Advice"
                  - $ref: "#/components/schemas/Problems"
    post: *ask_settings
  /moat/circumvention/defaults: &defaults
    parameters: *shim
    get: &ask_defaults
      summary: What to try where a country has no settings
      requestBody: &transports
        content:
          application/json:
            schema:
              type: object
              properties:
                transports: {$ref: "#/components/schemas/Transports"}
      responses:
        "200":
          description: The settings, with no country. Or code 400 or 404.
          content: *advice
    post: *ask_defaults
  /moat/circumvention/builtin: &builtin
    get: &ask_builtin
      summary: The public bridges that ship with Tor Browser
      requestBody: *transports
      responses:
        "200":
          description: Bridge lines by transport, shuffled. Or code 400.
          content:
            application/json:
              schema:
                oneOf:
                  - type: object
                    additionalProperties: {$ref: "#/components/schemas/Lines"}
                  - $ref: "#/components/schemas/Problems"
    post: *ask_builtin
  /moat/circumvention/map: &map
    get: &ask_map
      summary: The circumvention map
      responses:
        "200":
          description: Each country's settings, with no lines from the pool.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: {$ref: "#/components/schemas/Advice"}
    post: *ask_map
  /moat/circumvention/countries: &countries
    get: &ask_countries
      summary: The countries in the map
      responses:
        "200":
          description: Lower-case codes.
          content:
            application/json:
              schema: {type: array, items: {type: string}}
    post: *ask_countries
  /meek/moat/circumvention/settings: *settings
  /meek/moat/circumvention/defaults: *defaults
  /meek/moat/circumvention/builtin: *builtin
  /meek/moat/circumvention/map: *map
  /meek/moat/circumvention/countries: *countries
components:
  schemas:
    Transports:
      type: [array, "null"]
      description: The transports that the client speaks. Empty or null means all.
      maxItems: 64
      items: {type: string}
    Lines: {type: array, items: {type: string}}
    Advice:
      type: object
      required: [settings]
      properties:
        country: {type: string}
        settings:
          type: array
          description: Best first.
          items:
            type: object
            required: [bridges]
            properties:
              bridges:
                type: object
                required: [type, source]
                properties:
                  type: {type: string}
                  source: {enum: [builtin, bridgedb]}
                  bridge_strings: {$ref: "#/components/schemas/Lines"}
    Problems:
      type: object
      required: [errors]
      properties:
        errors:
          type: array
          minItems: 1
          items:
            type: object
            required: [code, detail]
            properties:
              code: {type: integer}
              detail: {type: string}
