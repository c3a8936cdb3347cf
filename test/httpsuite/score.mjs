// Prints the outcome of each test that counts, as JSON. Usage: node score.mjs SUITE_DIR < RESULTS
import { readFileSync } from 'node:fs'
import { pathToFileURL } from 'node:url'

const groups = (await import(pathToFileURL(`${process.argv[2]}/tests/index.mjs`))).default
const results = JSON.parse(readFileSync(0, 'utf8'))
const tests = new Map(groups.flatMap(group => group.tests).map(test => [test.id, test]))

/** @type {(id: string) => boolean} */
const passes = id => results[id] === true && (tests.get(id).depends_on ?? []).every(passes)

console.log(JSON.stringify([...tests.values()].filter(test => !test.browser_only).map(test => ({
  id: test.id, kind: test.kind ?? 'required', passed: passes(test.id), result: String(results[test.id])
}))))
