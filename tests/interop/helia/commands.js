// What the tests ask of IPFS's own JavaScript libraries. Each command returns plain JSON.

import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { delegatedRoutingV1HttpApiClient } from '@helia/delegated-routing-v1-http-api-client'
import { generateKeyPair, privateKeyFromProtobuf, privateKeyToProtobuf } from '@libp2p/crypto/keys'
import { defaultLogger } from '@libp2p/logger'
import { peerIdFromPrivateKey, peerIdFromString } from '@libp2p/peer-id'
import { importByteStream } from 'ipfs-unixfs-importer'
import { createIPNSRecord, marshalIPNSRecord, multihashToIPNSRoutingKey, unmarshalIPNSRecord } from 'ipns'
import { ipnsValidator } from 'ipns/validator'
import { base58btc } from 'multiformats/bases/base58'
import { base64 } from 'multiformats/bases/base64'
import { CID } from 'multiformats/cid'

const HOUR_MS = 3_600_000

const helia = (url) => delegatedRoutingV1HttpApiClient({ url })({ logger: defaultLogger() })
const privateKey = (text) => privateKeyFromProtobuf(Buffer.from(text, 'base64'))
const peerCid = (text) => peerIdFromString(text).toCID()

async function listed (records) {
  const found = []
  for await (const record of records) {
    found.push({ ...record, ID: base58btc.baseEncode(record.ID.multihash.bytes), Addrs: record.Addrs.map(String) })
  }
  return found
}

export async function newKey (type) {
  const key = await generateKeyPair(type)
  return Buffer.from(privateKeyToProtobuf(key)).toString('base64')
}

export function peerId (key) {
  return peerIdFromPrivateKey(privateKey(key)).toString()
}

// Helia's client cannot announce, so this makes the request that the draft or boxo would.
export async function provide (url, key, form, fields) {
  const payload = { Timestamp: Date.now(), AdvisoryTTL: 0, ID: peerId(key), ...fields }
  const text = JSON.stringify(payload)
  const Signature = base64.encode(await privateKey(key).sign(createHash('sha256').update(text).digest()))
  const record = form === 'draft'
    ? { Protocol: 'bitswap', Signature, Payload: text }
    : { Schema: 'bitswap', Protocol: 'transport-bitswap', Signature, Payload: payload }
  const body = JSON.stringify({ Providers: [record] })
  return (await fetch(`${url}/routing/v1/providers`, { method: 'PUT', body })).status
}

export function getProviders (url, cid, filters) {
  return listed(helia(url).getProviders(CID.parse(cid), filters))
}

export function getPeers (url, peer, filters) {
  return listed(helia(url).getPeers(peerCid(peer), filters))
}

export async function putIPNS (url, key, value, sequence, v1Compatible) {
  const record = await createIPNSRecord(privateKey(key), value, sequence, HOUR_MS, { v1Compatible })
  await helia(url).putIPNS(peerCid(peerId(key)), marshalIPNSRecord(record))
}

export async function getIPNS (url, peer) {
  const name = peerCid(peer)
  const bytes = await helia(url).getIPNS(name)
  await ipnsValidator(multihashToIPNSRoutingKey(name.multihash), bytes)
  const { value, sequence } = unmarshalIPNSRecord(bytes)
  return [value, Number(sequence)]
}

export async function fileCid (path) {
  const nowhere = { put: async (cid) => cid }
  const { cid } = await importByteStream(createReadStream(path), nowhere, { profile: 'unixfs-v1-2025' })
  return cid.toString()
}
