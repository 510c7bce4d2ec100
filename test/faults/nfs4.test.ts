import { lateWriteCase } from './cases/partitions.ts';
import { faultTable } from './cases/table.ts';
import { useLab } from './scene.ts';

const current = useLab('NFSv4', 'fcntl');

lateWriteCase(current);
faultTable('NFSv4', current);
