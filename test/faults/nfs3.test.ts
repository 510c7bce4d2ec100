import { faultTable } from './cases/table.ts';
import { useLab } from './scene.ts';

faultTable('NFSv3', useLab('NFSv3', 'fcntl'));
