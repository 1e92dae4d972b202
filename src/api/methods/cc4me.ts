import { adminMethods } from './cc4me/admin.js'
import { contactMethods } from './cc4me/contacts.js'
import { membershipMethods } from './cc4me/membership.js'

export const cc4meMethods = { ...membershipMethods, ...contactMethods, ...adminMethods }
