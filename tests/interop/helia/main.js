// Reads a line of JSON, [command, ...arguments], and writes one with its result or its error.

import { createInterface } from 'node:readline'

// Node 20 lacks this, and the libraries need it as they load.
Promise.withResolvers ??= () => {
  const made = {}
  made.promise = new Promise((resolve, reject) => Object.assign(made, { resolve, reject }))
  return made
}

const commands = await import('./commands.js')

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...args] = JSON.parse(line)
  try {
    console.log(JSON.stringify({ result: await commands[name](...args) }))
  } catch (error) {
    console.log(JSON.stringify({ error: error.stack }))
  }
}
