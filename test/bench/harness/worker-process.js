const exported = await import(`../${process.argv[2]}`)

process.on('disconnect', () => process.exit(1))
process.on('message', async ({ name, args }) => {
  if (name === 'exit') process.exit(0)
  try {
    process.send({ result: await exported[name](...args) })
  } catch ({ message, stack, code }) {
    process.send({ error: { message, stack, code } })
  }
})
