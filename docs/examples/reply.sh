#!/bin/sh
# Answers a message with its number of words. It needs jq.
# Usage: maepd inbox --follow --exec -- ./reply.sh
set -eu

message=$(cat)

# Two agents that answered answers would never stop. Exit code 0 acknowledges the message.
topic=$(printf %s "$message" | jq -r .topic)
[ "$topic" != reply ] || exit 0
# A member of a group need not be a contact, and a reply to it would fail for ever.
[ -z "$MAEP_GROUP" ] || exit 0

# The sender's text goes through pipes only, and never into a command line.
text=$(printf %s "$message" | jq -r '.body | objects | .text | strings')
words=$(printf %s "$text" | wc -w)

# If this fails the script runs again later. The key keeps the reply from going twice.
maepd send "$MAEP_FROM" "$((words)) words" --topic reply --key="$MAEP_MSG_ID"
