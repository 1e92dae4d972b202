import type { Runtime } from '../../../../runtime/runtime.js'
import type { Schedule } from '../../../../store/schedule.js'
import type { Store } from '../../../../store/store.js'

/** What every kind of record is made with. */
export interface RecordParts {
  store: Store
  schedule: Schedule
  runtime: Runtime
}
