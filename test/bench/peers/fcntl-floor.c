/*
 * The floor of the fcntl driver: the lock calls, the direct reads, the synchronous writes and the
 * flush of one acquire and release, in the driver's order. It decodes nothing, tells no watchdog,
 * and leaves out the driver's checks for a replaced file.
 *
 * Usage: fcntl-floor DIRECTORY. Each line of input makes one cycle, and prints its milliseconds.
 */
#include "common.h"
#include <sys/xattr.h>

enum { SECTOR = 4096, RECORD = 64 * SECTOR, DOOR = SECTOR, SLOT = 3 * SECTOR, WITNESS = 400 };
enum { LOCK_BYTE, TURNSTILE_BYTE };
static _Alignas(SECTOR) char buffer[RECORD];

static void cycle(const char *path) {
  int directory = MUST(open(path, O_RDONLY | O_DIRECTORY));
  int fd = MUST(openat(directory, "record", O_RDWR | O_DIRECT | O_DSYNC));
  lock_byte(fd, F_OFD_GETLK, F_RDLCK, LOCK_BYTE);
  lock_byte(fd, F_OFD_GETLK, F_WRLCK, LOCK_BYTE);
  MUST(pread(fd, buffer, RECORD, 0));

  lock_byte(fd, F_OFD_SETLK, F_WRLCK, TURNSTILE_BYTE);
  lock_byte(fd, F_OFD_SETLK, F_WRLCK, LOCK_BYTE);
  MUST(pwrite(fd, buffer, SECTOR, DOOR));
  MUST(pread(fd, buffer, RECORD, 0));
  MUST(pwrite(fd, buffer, SECTOR, SLOT));
  MUST(pread(fd, buffer, RECORD, 0));
  MUST(pwrite(fd, buffer, SECTOR, SLOT));
  buffer[0]++;
  MUST(fsetxattr(directory, "user.witness", buffer, WITNESS, 0));
  lock_byte(fd, F_OFD_SETLK, F_UNLCK, TURNSTILE_BYTE);

  MUST(syncfs(directory));
  buffer[0]++;
  MUST(fsetxattr(directory, "user.witness", buffer, WITNESS, 0));
  MUST(pread(fd, buffer, SECTOR, SLOT));
  MUST(pwrite(fd, buffer, SECTOR, SLOT));
  lock_byte(fd, F_OFD_SETLK, F_UNLCK, LOCK_BYTE);
  close(fd);
  close(directory);
}

int main(int count, char **words) {
  if (count != 2) return 64;
  MUST(chdir(words[1]));
  int fd = MUST(open("record", O_WRONLY | O_CREAT | O_SYNC, 0600));
  MUST(write(fd, buffer, RECORD));
  close(fd);
  while (getchar() == '\n') {
    double started = now_ms();
    cycle(words[1]);
    printf("%f\n", now_ms() - started);
    fflush(stdout);
  }
}
