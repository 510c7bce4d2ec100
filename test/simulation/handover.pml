/*
 * A handover with the fcntl driver, as in locks/drivers/fcntl/: offer.ts and contender.ts. The
 * source has token 1, and offers it. Two heirs race with its state: the target, and the source
 * taking the lock back. A third party tries all the time, as a reader, since the kernel lock alone
 * would keep a writer out. So does another program, for an exclusive lock. Each reads, writes or
 * locks in a step of its own, and has a slot of its own.
 *
 * At any moment a fault may strike: the server forgets all kernel locks and grants every later one,
 * the offer seems silent to the third party, or the handover is called off. A renewal of the offer
 * may land at any later time.
 *
 * Checked, with any faults: two owners never run at once, tokens grow, and an heir runs only if
 * nobody has since the source. With no fault: neither the third party nor the other program gets in
 * before an heir. Each of NO_NEW_TOKEN, NO_STATE, NO_NAME and NO_SHARING removes what one rests on.
 */

#define SOURCE 0
#define THIRD 3
#define PARTIES 4
#define NOBODY 255

mtype = { claiming, held, offered, released };
typedef Slot { mtype state; byte token };

Slot disk[PARTIES];
byte door;
/* Byte 0: a bit for each who has it shared, and who has it exclusively. Then the heir's byte. */
byte sharers;
byte kernel = SOURCE;
byte heirByte = NOBODY;

bool hadFault, isForgetful, seemsSilent, isRenewalInFlight, hasHeirRun;
byte writer = SOURCE;
byte lastToken = 1;

hidden byte i, recorded;

#define me _pid
#define myBit (1 << me)
#define isHeir (me != THIRD)
#define isGrant(s) (disk[s].state != 0 && disk[s].state != claiming)
#define isOpen(s) ((disk[s].state == claiming && disk[s].token > recorded) || \
                   ((disk[s].state == held || disk[s].state == offered) && disk[s].token >= recorded))
#define hasPassed (isGrant(1) || isGrant(2) || isGrant(THIRD))
#define mayShare (kernel == NOBODY || kernel == me)
#define mayLock (mayShare && (sharers & ~myBit) == 0)
#ifdef NO_NAME
#define mayPass true
#else
#define mayPass (isHeir || seemsSilent)
#endif

inline lock() { kernel = (isForgetful -> NOBODY : me); sharers = 0 }
inline share() { kernel = NOBODY; sharers = (isForgetful -> 0 : sharers | myBit) }
inline unlock() { d_step { kernel = (kernel == me -> NOBODY : kernel); sharers = sharers & ~myBit } }
inline tryToShare() { d_step { if :: mayShare -> share() :: else fi } }
inline leaveHeirByte() { heirByte = (heirByte == me -> NOBODY : heirByte) }

inline look() {
  d_step {
    recorded = 0; next = 0; isClear = true;
    for (i : 0 .. PARTIES - 1) {
      if :: isGrant(i) && disk[i].token > recorded -> recorded = disk[i].token :: else fi
    }
    for (i : 0 .. PARTIES - 1) {
      if :: i != me && isOpen(i) && !(disk[i].state == offered && mayPass) -> isClear = false :: else fi;
      if :: disk[i].token > next -> next = disk[i].token :: else fi
    }
    next++;
#ifndef NO_STATE
    isClear = isClear && !(isHeir && recorded > 1)
#endif
  }
}

active proctype source() {
  bool hasMadeWay;
  d_step { disk[SOURCE].state = held; disk[SOURCE].token = 1 }
  writer = NOBODY;
  d_step { disk[SOURCE].state = offered; isRenewalInFlight = true }
#ifdef NO_SHARING
  unlock();
#else
  tryToShare();
#endif
  do
  :: heirByte != NOBODY && !hasMadeWay -> unlock(); hasMadeWay = true
  :: heirByte == NOBODY && (hasMadeWay || hasPassed) ->
    if :: hasMadeWay -> tryToShare() :: else fi;
    if :: hasPassed -> break :: else -> hasMadeWay = false fi
  :: hadFault = true; break
  od;
#ifdef NO_NEW_TOKEN
  /* It takes the lock back by writing its old grant again. */
  if
  :: !hasPassed -> disk[SOURCE].state = held; d_step { assert(writer == NOBODY); writer = me }; writer = NOBODY
  :: else
  fi;
#endif
  disk[SOURCE].state = released;
  unlock()
}

active [PARTIES - 1] proctype taker() {
  byte token, next;
  bool isClear;

end:
  atomic { disk[SOURCE].token == 1; look(); next = 0; if :: isClear -> isClear = false :: else -> goto end fi }
  if
  :: isHeir ->
    do
    :: atomic { mayLock -> lock(); break }
    :: else ->
      if
      :: atomic { mayShare -> share() }
        if
        :: atomic { heirByte == NOBODY || heirByte == me -> heirByte = (isForgetful -> NOBODY : me) }
        :: else -> unlock(); goto end
        fi
      :: else
      fi
    od
  :: else -> atomic { if :: mayShare -> share() :: else -> goto end fi }
  fi;

  door = me;
  atomic { look(); token = next; next = 0; if :: isClear :: else -> goto close fi }
  d_step { disk[me].state = claiming; disk[me].token = token }
  atomic { look(); next = 0; if :: isClear && door == me :: else -> goto close fi }
  disk[me].state = held;
  leaveHeirByte();
  d_step {
    assert(writer == NOBODY);
    assert(token > lastToken);
    if
    :: isHeir -> assert(lastToken == 1); hasHeirRun = true
    :: else -> assert(hadFault || hasHeirRun || me != THIRD)
    fi;
    writer = me; lastToken = token
  }
  writer = NOBODY;
  disk[me].state = released;

close:
  leaveHeirByte();
  atomic { unlock(); token = 0; isClear = false }
}

/* The other program, the file server, and a write that was long on its way. */
active proctype world() {
  do
  :: d_step { kernel == NOBODY && sharers == 0 -> assert(hadFault || hasHeirRun) }
  :: d_step { hadFault = true; isForgetful = true; kernel = NOBODY; sharers = 0; heirByte = NOBODY }
  :: d_step { hadFault = true; seemsSilent = true }
  :: d_step { isRenewalInFlight -> isRenewalInFlight = false; disk[SOURCE].state = offered }
  od
}
